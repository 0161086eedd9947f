"""The grain classes of one system, and their refs."""
