"""What a crash leaves behind: a tombstone, with as much of the cell as its class shows."""
