"""`cramped_host.py FOLDER`: hosts with 0, 1, 2... descriptors to spare, each in a fresh fork."""

import json
import os
import resource
import sys
import traceback
from contextlib import contextmanager, suppress

import trio

import einkorn as ek

MOST_SPARE = 7


@ek.grain
class Tally:
    count: int = 0

    async def add(self):
        self.count += 1
        return self.count


@contextmanager
def leaving_spare(count):
    resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))
    taken = []
    with suppress(OSError):
        while True:
            taken.append(os.dup(0))
    for _ in range(count):
        os.close(taken.pop())
    try:
        yield
    finally:
        for descriptor in taken:
            os.close(descriptor)


async def add(store, through_a_client):
    try:
        async with ek.open_system(store) as system:
            if not through_a_client:
                return await system.lookup(Tally, "a").add()
            async with ek.connect(store, call_timeout=30) as client:
                return await client.lookup(Tally, "a").add()
    except Exception as error:
        return f"{type(error).__name__}: {error}"


async def attempt(store, spare):
    before = os.listdir("/proc/self/fd")
    with leaving_spare(spare):
        cramped = await add(store, through_a_client=False)
    leaked = len(os.listdir("/proc/self/fd")) - len(before)
    report = [cramped, leaked, await add(store, through_a_client=True)]
    print(json.dumps(["attempt", report]), flush=True)


def main(folder):
    for spare in range(MOST_SPARE + 1):
        for _ in ("a new store", "the same again"):
            if not (pid := os.fork()):
                try:
                    trio.run(attempt, f"{folder}/{spare}", spare)
                except BaseException:
                    traceback.print_exc()
                os._exit(0)
            os.waitpid(pid, 0)


if __name__ == "__main__":
    main(sys.argv[1])
