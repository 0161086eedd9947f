"""What tools ask of a node: the command line, the dashboard, and the other nodes."""
