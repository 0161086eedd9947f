"""The turn loop, which actors and grains share: messages, refs, cells and the runtime."""
