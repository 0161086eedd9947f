"""Many callers at once, with faults, few places and constant passivation."""

import itertools
import random
from contextlib import suppress

import pytest
import trio
from flaky_store import FlakyStore

import einkorn as ek
from einkorn.testing import settle

GRAINS = 6


class Watch:
    """The grains that are in a turn now, and those that were ever in two."""

    def __init__(self):
        self.running = set()
        self.overlaps = []


@ek.grain
@ek.retry(attempts=None, backoff=0)  # `ek.stop` may cut a delivery short
@ek.lifecycle(idle_timeout=0.001)
class Logbook:
    entries: list[int] = []
    count: ek.u64 = 0
    departures: int = 0
    copies: dict[int, list[int]] = {}
    echoes: list[int] = []
    watch: Watch = ek.consume()
    known: set[int] = ek.ephemeral()

    def reconstruct(self):
        self.known = set(self.entries)

    async def on_deactivate(self):
        await trio.lowlevel.checkpoint()
        self.departures += 1

    async def write(self, token, ending):
        self.entries.append(token)
        self.known.add(token)
        archive = ek.lookup(Logbook, "alias 0" if token % 2 else "book 0")
        await ek.tell(archive.copy, ek.context().id, token)
        await ek.tell_after(token % 3 * 0.001, self._echo, token)
        await ek.cancel(await ek.tell_after(0, self._echo, -1))
        if ending == "refuse":
            raise ek.Refusal
        if ending == "crash":
            raise ZeroDivisionError
        self.count += 1
        return self.entries

    async def write_slowly(self, token, ending, other):
        me = ek.context().id
        if me in self.watch.running:
            self.watch.overlaps.append(me)
        self.watch.running.add(me)
        try:
            await trio.lowlevel.checkpoint()
            if other is not None:
                await other.read()
            return await self.write(token, ending)
        finally:
            self.watch.running.discard(me)

    async def copy(self, book, token):
        await trio.lowlevel.checkpoint()
        self.copies.setdefault(book, []).append(token)

    async def _echo(self, token):
        self.echoes.append(token)

    async def read_mail(self):
        return ek.context().id, self.copies, self.echoes

    async def read(self):
        return self.entries, self.count, self.known


def logbook(system, n, rng):
    return system.lookup(Logbook, rng.choice([f"book {n}", f"alias {n}"]))


async def storm(system, rng, tokens, answers, undone):
    for token in itertools.islice(tokens, 40):
        n = rng.randrange(GRAINS)
        book = logbook(system, n, rng)
        ending = rng.choices(["ok", "refuse", "crash"], [8, 1, 1])[0]
        other = logbook(system, rng.randrange(GRAINS), rng) if rng.random() < 0.3 else None
        if rng.random() < 0.05:
            await ek.stop(book, rng.choice(["shutdown", "killed"]))
        try:
            with suppress(ek.OutcomeUnknown):
                if other is None and rng.random() < 0.5:
                    answers.append((n, await book.write(token, ending)))
                else:
                    answers.append((n, await book.write_slowly(token, ending, other)))
        except (ek.Refusal, ZeroDivisionError, ek.StoreError, ek.Deadlock, ek.ActorGone):
            undone.add(token)


@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(seed, marks=pytest.mark.full) for seed in (3, 4, 5))]
)
async def test_every_answer_stands_and_every_failure_left_nothing(mock_clock, location, seed):
    mock_clock.rate = 1
    rng, watch, answers, undone = random.Random(seed), Watch(), [], set()

    async def dawdle():
        for _ in range(rng.randrange(4)):
            await trio.lowlevel.checkpoint()

    store = await FlakyStore.open(location)
    store.delay = dawdle
    options = {"max_active": 1 + seed % 3, "max_uncommitted": rng.choice([2000, 2**20])}
    async with ek.open_system(
        store, classes=[Logbook], provide={Watch: watch}, **options
    ) as system:
        for n in range(GRAINS):
            await system.bind(f"alias {n}", system.lookup(Logbook, f"book {n}"))
        store.fates += rng.choices(["ok", "fail", "ambiguous"], [18, 1, 1], k=2000)
        store.load_fates += rng.choices(["ok", "fail"], [30, 1], k=2000)
        tokens = itertools.count()
        async with trio.open_nursery() as nursery:
            for _ in range(12):
                nursery.start_soon(
                    storm, system, random.Random(rng.random()), tokens, answers, undone
                )
    assert system.statistics().active_grains == 0
    assert answers
    assert watch.overlaps == []

    async with ek.open_system(location, classes=[Logbook], provide={Watch: watch}) as system:
        mock_clock.jump(1)
        await settle(system)
        mail = [await logbook(system, n, rng).read_mail() for n in range(GRAINS)]
        final = [await logbook(system, n, rng).read() for n in range(GRAINS)]
    for entries, count, known in final:
        assert len(entries) == count == len(known)
        assert undone.isdisjoint(entries)
    for (id, _, echoes), (entries, _, _) in zip(mail, final, strict=True):
        assert mail[0][1].get(id, []) == entries
        assert sorted(echoes) == sorted(entries)
    for n, seen in answers:
        assert final[n][0][: len(seen)] == seen
