"""Indexes and unique values, in the simulator and on real nodes."""
