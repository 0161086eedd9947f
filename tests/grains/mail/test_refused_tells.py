"""A debit never loses its credit unseen."""

import pytest

import einkorn as ek
from einkorn.testing import settle


class Closed(ek.Refusal):
    pass


@ek.grain
class Purse:
    balance: int = 100
    closed: bool = True
    told_of: list[str] = []

    async def reopen(self):
        self.closed = False

    async def deposit(self, amount):
        self.balance += amount
        if self.closed:
            raise Closed

    @ek.retry(on_refusal="drop")
    async def offer(self, amount):
        raise Closed

    async def pay(self, to, method="deposit"):
        self.balance -= 30
        await ek.tell(getattr(to, method), 30)

    async def pay_once(self, to):
        await ek.tell(ek.options(to, idempotency_key="k").deposit, 30)

    async def pay_from_a_task(self, to):
        await ek.start_task(self._pay, to)

    async def _pay(self, to):
        await ek.tell(to.deposit, 30)

    async def remind(self, to):
        await ek.tell_after(0, to.deposit, 30)

    async def on_parked(self, message, error):
        self.told_of.append(type(error).__name__)

    async def read(self):
        return self.balance, self.told_of


@ek.actor
class Payer:
    async def pay(self, to):
        await ek.tell(to.deposit, 30)


@pytest.mark.parametrize("how", ["pay", "pay_once", "pay_from_a_task"])
async def test_another_grains_tell_is_parked_at_once_and_a_retry_runs_it(system, how):
    alice, bob = system.lookup(Purse, "alice"), system.lookup(Purse, "bob")
    await getattr(alice, how)(bob)
    await settle(system)
    [parked] = await system.parked.list()
    assert (parked.sender, parked.error_type, parked.attempts) == ("Purse/alice", "Closed", 1)
    assert await system.tombstones.list() == []
    assert await bob.read() == (100, ["Closed"])
    await bob.reopen()
    await system.parked.retry(parked)
    await settle(system)
    assert await bob.read() == (130, ["Closed"])


async def test_all_other_refused_mail_is_consumed(system):
    alice, bob = system.lookup(Purse, "alice"), system.lookup(Purse, "bob")
    await alice.pay(bob, "offer")
    await alice.pay(alice)
    await alice.remind(bob)
    await (await system.spawn(Payer)).pay(bob)
    await ek.tell(bob.deposit, 30)
    await settle(system)
    statistics = system.statistics()
    assert (statistics.failed_tells, statistics.backlog) == (5, 0)
    assert await system.parked.list() == []


def test_on_refusal_is_checked():
    with pytest.raises(ek.DeclarationError, match="on_refusal"):
        ek.retry(on_refusal="ignore")
