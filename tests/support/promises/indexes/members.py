"""Three releases of one class, what a client does to it, and what must hold."""

import random
from contextlib import suppress

import trio
from indexing import ready

import einkorn as ek
from einkorn.grains import grain_spec
from einkorn.grains.data.indexes import verify_indexes

from ..calling import FAULTS, insist

RACERS = 100


class NotUnique(AssertionError):
    promise = "unique"


class NotExact(AssertionError):
    promise = "index"


def require(holds, error, problem):
    if not holds:
        raise error(problem)


def _upside_down(_, fields):
    return fields | {"rank": -fields["rank"]}


def _release(*, is_indexed, version):
    @ek.grain
    @ek.persist(name="Member", version=version, migrate=_upside_down if version > 1 else None)
    class Member:
        email: str | None = None
        rank: int = 0

        async def set(self, email: str | None) -> None:
            self.email = email

        async def set_slowly(self, email: str) -> None:
            self.email = email
            await trio.sleep(0.01)

        @ek.atomic(timeout=2)
        async def set_other(self, id: int, email: str) -> None:
            await ek.lookup(type(self), id).set(email)

        @ek.atomic(timeout=2)
        async def swap_with(self, id: int) -> None:
            other = ek.lookup(type(self), id)
            mine, (self.email, _) = self.email, await other.get()
            await other.set(mine)

        async def promote(self, rank: int) -> None:
            self.rank = rank

        async def leave(self) -> None:
            ek.delete_self()

        async def get(self) -> tuple[str | None, int]:
            return self.email, self.rank

    return ek.index("rank")(ek.index("email", unique=True)(Member)) if is_indexed else Member


RELEASES = {
    "plain": _release(is_indexed=False, version=1),
    "indexed": _release(is_indexed=True, version=1),
    "migrated": _release(is_indexed=True, version=2),
}


async def race(client, email, first=0):
    """Have each racer ask for the address until it hears yes or no, and check that one has won."""
    cls, winners = RELEASES["indexed"], []
    ids = range(first, first + RACERS)

    async def racer(id, way):
        ref = client.lookup(cls, id)
        keyed = ek.options(ref, idempotency_key=email)
        if way == "transaction":
            call = client.lookup(cls, id + 10**6).set_other, id, email
        else:
            call = {"ask": ref.set, "slow": ref.set_slowly, "keyed": keyed.set}[way], email
        with suppress(ek.Duplicate):
            await _insist(*call)
            winners.append(id)

    async with trio.open_nursery() as nursery:
        for id in ids:
            nursery.start_soon(racer, id, random.choice(["ask", "slow", "keyed", "transaction"]))
    require(len(winners) == 1, NotUnique, f"{email} went to {winners}")
    return winners[0]


async def _insist(call, *arguments):
    while True:
        with suppress(TimeoutError):
            return await insist(call, *arguments)


async def sign_up(client, ids):
    async with trio.open_nursery() as nursery:
        for id in ids:
            nursery.start_soon(insist, client.lookup(RELEASES["plain"], id).set, f"{id}@first")


async def churn(client, ids, goes_on, pause):
    """Write at random, in ways that make no duplicates even with no index to refuse them."""
    while goes_on():
        id, other = random.sample(ids, 2)
        ref = ek.options(client.lookup(RELEASES["plain"], id), timeout=1)
        rank, email = random.randrange(-3, 4), f"{id}@{random.getrandbits(64)}"
        calls = [(ref.promote, rank)] * 6 + [(ref.set, email), (ref.swap_with, other), (ref.leave,)]
        call, *arguments = random.choice(calls)
        try:
            # A node of the old version may still be asked for a grain of the new.
            with suppress(*FAULTS, TimeoutError, ek.SchemaError, ek.Deadlock):
                await call(*arguments)
        except ek.Duplicate as error:
            raise NotUnique(f"{call} was refused, with no other grain in its way") from error
        await trio.sleep(random.uniform(0, pause))


async def check_what_is_built(backend, cls=None):
    """Whatever the catalog calls built is exact, at any commit."""
    report = await verify_indexes(backend, [grain_spec(cls, "a test")] if cls else [])
    require(not report.problems, NotExact, "; ".join(report.problems[:3]))


async def check_the_end(backend, client, cls, patience):
    """Wait for both indexes, hold them against what calls see, and return that."""
    with trio.move_on_after(patience):
        while len(await ready(backend, cls)) < 2:
            await trio.sleep(patience / 300)
    await check_what_is_built(backend, cls)
    before, ids = await ready(backend, cls), await backend.keys("Member", "", None, 10**6)
    seen = {id: await insist(client.lookup(cls, id).get) for id in ids}
    wanted = {
        "rank": sorted(ids, key=lambda id: (seen[id][1], id)),
        "email": sorted(ids, key=lambda id: (seen[id][0] or "", id)),
    }
    for found in (before, await ready(backend, cls)):  # as those calls have migrated the grains
        require(found == wanted, NotExact, f"the indexes have {found}, and the grains {wanted}")
    emails = [email for email, _ in seen.values() if email is not None]
    require(len(emails) == len(set(emails)), NotUnique, f"some of these are alike: {seen}")
    return seen
