"""Records what a turn learns from outside, and plays that back after a crash."""
