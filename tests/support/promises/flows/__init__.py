"""The workload `workflows`: random workflows on trio and asyncio, and what must hold of them."""
