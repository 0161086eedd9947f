"""How one system labels a class in the bytes, and finds the class that a label means."""
