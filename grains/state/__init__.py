"""Holds a grain's durable fields in memory, and finds what a turn has changed."""
