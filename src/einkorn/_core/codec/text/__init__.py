"""Shows stored bytes to people, and reads the words that they type as values."""
