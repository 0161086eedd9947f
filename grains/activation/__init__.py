"""One grain in memory: its lifecycle, its transactions and its output gate."""
