"""Hosts `Journal` until its input ends. The tests load this file too, for the class."""

import os
import signal
import sys

import trio

import einkorn as ek


@ek.grain
class Journal:
    asked: int = 0
    told: list[int] = []

    async def count(self) -> int:
        self.asked += 1
        return self.asked

    async def append(self, number: int) -> None:
        self.told.append(number)

    async def read(self) -> tuple[int, list[int]]:
        return self.asked, self.told


def die_after_next_commit(backend):
    """The worst moment: the calls are on disk, and none has been answered."""
    commit = backend.commit

    async def last_commit(changes):
        left_out = await commit(changes)
        if any("asked" in (change.slots or ()) for change in changes):
            os.kill(os.getpid(), signal.SIGKILL)
        return left_out

    backend.commit = last_commit


async def main(store):
    async with ek.open_system(store) as system:
        if await trio.to_thread.run_sync(sys.stdin.readline):
            die_after_next_commit(system._node.backend)
            await trio.sleep_forever()


if __name__ == "__main__":
    trio.run(main, sys.argv[1])
