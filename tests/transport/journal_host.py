"""Hosts `Journal` until its input ends. The tests load this file too, for the class."""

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


async def main(store):
    async with ek.open_system(store):
        await trio.to_thread.run_sync(sys.stdin.read)


if __name__ == "__main__":
    trio.run(main, sys.argv[1])
