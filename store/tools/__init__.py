"""What works on a whole store with no node: copying it, and the low-level `GrainStore`."""
