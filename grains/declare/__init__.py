"""What a grain class declares, checked when it is defined. Nothing here has running state."""
