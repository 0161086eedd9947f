"""A node's listener and network in memory, which work on a virtual clock and need no socket."""

import math

import trio
from trio.testing import memory_stream_pair

from einkorn.grains.transport.tcp import Endpoint


class MemoryNetwork(trio.abc.Listener):
    """Nodes that share a `directory` can reach each other."""

    secure = False

    def __init__(self, directory=None, stream_pair=memory_stream_pair):
        self._directory = {} if directory is None else directory
        self._address = f"node:{len(self._directory)}"
        self._directory[self._address] = self
        self._stream_pair = stream_pair
        self._knock, self._knocks = trio.open_memory_channel(math.inf)

    async def listen(self):
        return Endpoint(self, self._address, self._address)

    async def dial(self, address=None):
        """By default, its own node."""
        near, far = self._stream_pair()
        self._directory[address or self._address]._knock.send_nowait(far)
        return near

    async def accept(self):
        return await self._knocks.receive()

    async def aclose(self):
        pass
