"""Holds what every layer shares: errors, time, exits and the codec."""
