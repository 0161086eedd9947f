"""What is done to a grain other than calling its methods."""
