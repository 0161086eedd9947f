"""Reads and checks what a grain class declares. Nothing here has running state."""
