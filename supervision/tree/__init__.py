"""Parents and children: who starts, restarts and stops whom."""
