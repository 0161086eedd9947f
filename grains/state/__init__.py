"""A grain's durable fields."""
