"""A grain that has one of everything, each with bytes of its own that a search can find."""

from contextlib import suppress
from datetime import timedelta

import trio

import einkorn as ek
import einkorn.testing

NAME, ALIAS = "ada@example.com", "ada-of-lovelace"
PLACES = "field table log keyed called crash parked sent asked told reminder".split()  # noqa: SIM905
PLACES += "step", "outcome", "waiting", "answer"
TRACES = [NAME, ALIAS, *(f"private-{place}" for place in PLACES)]


@ek.grain
@ek.history(keep=timedelta(days=1))
@ek.index("street", "floor")
@ek.index("street", unique=True)
@ek.observe(state="full", current_message="full")
@ek.tombstone(quarantine=True, deadly_threshold=2)
class Person:
    street: str = ""
    floor: int = 0
    notes: ek.Table[int, str] = ek.Table()
    diary: ek.Log[str] = ek.Log()

    async def fill(self, street: str, rows: int) -> None:
        self.street = street
        for n in range(rows):
            self.notes[n] = street.replace("field", "table")
            self.diary.append(street.replace("field", "log"))

    async def note(self, text: str) -> str:
        self.notes[len(self.notes)] = "seen"
        return text

    async def look(self) -> tuple[str, int, int]:
        return self.street, len(self.notes), self.diary.end

    @ek.retry(attempts=1)
    async def crash(self, text: str) -> None:
        raise ValueError(text)

    async def stall(self, text: str) -> None:
        raise ek.Retry(after=3600)

    async def order(self, text: str) -> None:
        await ek.tell(ek.lookup(Shop, "shop").take, text)

    async def apply(self, wait: bool) -> ek.Task:
        return await ek.start_task(self._apply, "private-waiting" if wait else "private-step")

    @ek.workflow
    async def _apply(self, text: str) -> str:
        await ek.step("copy", str, text)
        if "waiting" in text:
            async with ek.semaphore("desk", 1):
                await ek.wait_until(lambda: self.floor)
        return "private-" + "outcome"

    async def leave(self) -> None:
        await ek.start_task(self._erase)

    async def _erase(self) -> None:
        await ek.erase(ek.ref(self))

    async def erase_in_a_turn(self) -> None:
        await ek.erase(ek.lookup(Person, "other"))


@ek.grain
@ek.history(keep=timedelta(days=1))
@ek.observe(current_message="full")
class Shop:
    orders: int = 0

    @ek.retry(backoff=0.001)
    async def take(self, text: str) -> None:
        if ek.context().attempt == 1:
            raise ValueError(text)
        self.orders += 1

    async def check(self, id: int) -> None:
        raise ValueError(await ek.lookup(Person, id).note("private-" + "asked"))

    async def survey(self) -> ek.Task:
        return await ek.start_task(self._survey)

    @ek.workflow
    async def _survey(self) -> None:
        await ek.lookup(Person, ALIAS).note("private-" + "answer")

    async def count(self) -> int:
        return self.orders


async def live(system, caller=None, rows=3):
    """Give the person everything, and return its id. `caller` is a client, if there can be one."""
    ada, shop = system.lookup(Person, NAME), system.lookup(Shop, "shop")
    await ada.fill("private-field", rows)
    await system.lookup(Person, "bob@example.com").fill("public-field", 1)
    await system.bind(ALIAS, ada)
    id = await system.resolve(Person, NAME)
    await ek.options(ada, idempotency_key="first").note("private-keyed")
    await (caller or system).lookup(Person, ALIAS).note("private-called")
    for call in (lambda: ada.crash("private-crash"),) * 2 + (lambda: shop.check(id),):
        with suppress(ValueError):
            await call()
    await ek.result(await ada.apply(wait=False))
    await ek.result(await shop.survey())
    await ada.apply(wait=True)
    await ek.tell(ada.crash, "private-parked")
    await ada.order("private-sent")
    while not await shop.count():
        await trio.sleep(0.002)
    for _ in range(rows):
        await ek.tell(system.lookup(Person, ALIAS).stall, "private-told")
    await ek.tell_after(3600, ada.note, "private-reminder")
    await ek.testing.settle(system)
    return id


def traces_in(data):
    """Which are there, as they are or as `pg_dump` writes bytes."""
    return [one for one in TRACES if one.encode() in data or one.encode().hex().encode() in data]
