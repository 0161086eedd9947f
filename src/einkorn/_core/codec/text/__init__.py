"""Values for people: stored bytes as plain data, and typed words as values."""
