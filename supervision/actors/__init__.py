"""One actor's life, from its start to its end."""
