"""The walks over a value: encoding, decoding and copying it."""
