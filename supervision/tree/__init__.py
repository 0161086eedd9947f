"""Parents and children: who restarts whom, and the record of a crash."""
