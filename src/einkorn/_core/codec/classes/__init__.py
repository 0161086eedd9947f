"""Says how the instances of a user's class are stored, and which classes this process knows."""
