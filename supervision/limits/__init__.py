"""Keeps one class from taking too much time, memory or authority."""
