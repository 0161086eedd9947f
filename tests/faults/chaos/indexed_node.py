"""A node that hosts one release of `Member`: `indexed_node.py URL RELEASE [PLANTED FAULT]`."""

import json
import sys
from contextlib import nullcontext

import trio
from promises.indexes.members import RELEASES

import einkorn as ek
from einkorn.grains.data.indexes import _keeper


async def main(url, release):
    async with ek.open_system(url, classes=[RELEASES[release]], dead_after=1):
        print(json.dumps(["ready", None]), flush=True)
        await trio.to_thread.run_sync(sys.stdin.read)


def fault(name):
    from promises.planted import PLANTED

    return PLANTED[name].in_place()


if __name__ == "__main__":
    _keeper._PAGE = 8  # so that writes and kills meet a build that is under way
    with fault(sys.argv[3]) if sys.argv[3:] else nullcontext():
        trio.run(main, *sys.argv[1:3])
