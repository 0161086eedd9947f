"""A grain with Logs, for the tests of Logs on every store and in real processes."""

from dataclasses import dataclass

import einkorn as ek


@dataclass
class Said:
    who: str
    text: str


@ek.grain
class Chat:
    turns: int = 0
    lines: ek.Log[Said | int | str] = ek.Log()
    recent: ek.Log[int] = ek.Log(keep=3)
    _notes: ek.Log[str] = ek.Log()

    async def say(self, *items: Said | int | str) -> list[int]:
        return [self.lines.append(item) for item in items]

    async def count_on(self, entries: int = 1) -> int:
        """Append entries that are their own offsets."""
        for _ in range(entries):
            self.lines.append(self.lines.end)
        self.turns += 1
        return self.lines.end

    async def say_and_refuse(self, item: str) -> None:
        self.lines.append(item)
        self.lines.trim(self.lines.end)
        raise ek.Refusal

    async def say_and_read(self, items: list, start: int, stop: int | None = None) -> list:
        await self.say(*items)
        return await self.lines.read(start, stop)

    async def note(self, *numbers: int) -> list[int]:
        for number in numbers:
            self.recent.append(number)
            self._notes.append(str(number))
        return await self.recent.last(10)

    async def trim(self, before: int) -> None:
        self.lines.trim(before)

    async def close(self) -> None:
        ek.delete_self()

    async def stream(self, count: int) -> None:
        await ek.start_task(self._stream, count)

    async def _stream(self, count: int) -> None:
        for number in range(count):
            await self.lines.write(number)


async def take(follower, count):
    return [await anext(follower) for _ in range(count)]


def numbered(*bounds):
    return [(number, number) for number in range(*bounds)]
