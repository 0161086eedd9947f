"""The statements that read a store, the connection that runs them, and snapshots."""
