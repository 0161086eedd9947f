"""What a decorated class is, checked when it is defined. Nothing here has running state."""
