"""One class that is run twice, as a grain and as plain Python, on the same script."""

import random
from collections import deque
from datetime import UTC, datetime
from decimal import Decimal

import einkorn as ek
from einkorn._core.codec import Codec
from einkorn.store import Change, id_for_name

from .calling import insist

VALUES = [None, True, 2**70, -0.5, "é", b"\0", (1, [2]), {3: frozenset({4})}, Decimal("1.10")]
VALUES += [deque([1]), datetime(2030, 1, 2, tzinfo=UTC)]


class Missing(ek.Refusal):
    pass


def to_cents(old_version, fields):
    """It would show if this ran twice."""
    return {"things": {place: 100 * euros for place, euros in fields["things"].items()}}


def left_by_version_1(euros):
    return Change(
        "Purse", id_for_name("purse"), "purse", False, 1, {"things": Codec().encode(euros)}
    )


@ek.grain
@ek.persist(version=2, migrate=to_cents)
class Purse:
    things: ek.Table[int, object] = ek.Table()

    async def put(self, place: int, thing: object) -> list[object]:
        self.things[place] = thing
        return list(self.things.items())

    async def take(self, place: int) -> object:
        if place not in self.things:
            raise Missing(place)
        return self.things.pop(place)

    async def burn(self) -> None:
        ek.delete_self()


def new_script(length, random=random):
    def step():
        place = random.randrange(3)
        put = "put", place, random.choice(VALUES)
        return random.choice([put, put, put, ("take", place), ("take", place), ("burn",)])

    return [step() for _ in range(length)]


def expected_of(script, euros):
    things, results = {place: 100 * amount for place, amount in euros.items()}, []
    for method, *arguments in script:
        if method == "put":
            things[arguments[0]] = arguments[1]
            results.append(list(things.items()))
        elif method == "take":
            results.append(things.pop(arguments[0], Missing(arguments[0])))
        else:
            results.append(things.clear())
    return list(map(repr, results))


async def results_of(script, system):
    results = []
    for number, (method, *arguments) in enumerate(script):
        purse = ek.options(system.lookup(Purse, "purse"), idempotency_key=str(number))
        try:
            results.append(await insist(getattr(purse, method), *arguments))
        except Missing as refusal:
            results.append(refusal)
    return list(map(repr, results))
