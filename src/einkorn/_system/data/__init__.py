"""Offers stored grains to programs: the reads that all share, and `Reader`."""
