"""Reads what grains have stored without activating them. Each part is loaded on first use."""
