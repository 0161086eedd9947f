"""A node that runs on any release: it adds to a counter for each line that it reads."""

import json
import sys

import trio

import einkorn as ek


@ek.grain
class UpgradeCounter:
    total: int = 0

    async def add(self, amount):
        self.total += amount
        return self.total


def say(topic, value=None):
    print(json.dumps([topic, value]), flush=True)


async def main(store, dead_after):
    options = {"dead_after": float(dead_after)} if "://" in store else {}
    async with ek.open_system(store, call_timeout=10, **options) as system:
        say("ready")
        while line := await trio.to_thread.run_sync(sys.stdin.readline, abandon_on_cancel=True):
            try:
                say("total", await system.lookup(UpgradeCounter, "counter").add(int(line)))
            except ek.EinkornError as error:
                say("total", type(error).__name__)


if __name__ == "__main__":
    try:
        trio.run(main, *sys.argv[1:])
    except ek.StoreError as error:
        say("refused", f"{type(error).__name__}: {error}")
