"""Records what a turn learns from outside, so that it can be run again after a crash."""
