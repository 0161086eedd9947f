"""Records a turn, and runs it again after a crash."""
