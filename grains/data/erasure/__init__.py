"""Erases a grain: removes all that the store holds of it, in batches that a kill does not lose."""
