"""The rules of a store, written once over an ordered map of bytes."""
