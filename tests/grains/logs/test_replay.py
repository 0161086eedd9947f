"""A crashed turn is replayed with the Logs that it saw."""

import base64
from functools import partial

import pytest
import trio

import einkorn as ek

SOURCE = """
@ek.grain
class Desk:
    lines: ek.Log[int] = ek.Log(keep=8)

    async def fill(self, count):
        for number in range(count):
            self.lines.append(number)

    @ek.atomic
    async def within(self, other):
        await ek.lookup(Desk, other).fill(2)
        await ek.lookup(Desk, other).act()

    async def act(self):
        offset = self.lines.append(-1)
        try:
            await self.lines.read()
        except ek.Lagged as lagged:
            seen = offset, lagged.start, await self.lines.last({count})
            {end}((seen, await ek.lookup(Desk, "other").lines.read()))
"""


@pytest.mark.parametrize(
    ("is_joined", "seen"), [(False, (10, 3, [7, 8, 9, -1])), (True, (12, 5, [9, 0, 1, -1]))]
)
async def test_a_replay_has_the_offsets_and_reads_of_the_crash(system, release, is_joined, seen):
    def replay(count, end):
        cls = release(SOURCE.format(count=count, end=end)).Desk
        return trio.to_thread.run_sync(partial(ek.testing.replay, cls, recording))

    cls = release(SOURCE.format(count=4, end="raise ValueError")).Desk
    desk, other = system.lookup(cls, "d"), system.lookup(cls, "other")
    await desk.fill(10)
    await other.fill(1)
    with pytest.raises(ValueError) as crash:
        await (system.lookup(cls, "root").within("d") if is_joined else desk.act())
    assert crash.value.args == ((seen, [0]),)
    assert await desk.lines.last(1) == [9]
    [tombstone] = await system.tombstones.list("Desk/d")
    full = await system._node.archive.read_full(tombstone.sequence)
    recording = base64.b64encode(full.recording).decode()
    replayed = await replay(4, "return ")
    assert replayed.result == (seen, [0])
    assert replayed.fields == {"lines": {"$start": seen[1], "$end": seen[0] + 1}}
    with pytest.raises(AssertionError, match="other entries than were recorded"):
        await replay(5, "return ")
