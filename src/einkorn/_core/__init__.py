"""What every layer shares: errors, the clock, exits and the codec."""
