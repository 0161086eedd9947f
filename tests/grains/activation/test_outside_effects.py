"""A turn that may act outside begins once the earlier ones are on disk. Others overlap them."""

import functools
from dataclasses import dataclass

import decorators
import pytest
import trio

import einkorn as ek
from einkorn import tell as imported_tell
from einkorn.testing import settle

began = []  # what each turn saw of the field `n`


@pytest.fixture(autouse=True)
def forget_turns():
    began.clear()


class Mailer:
    def send(self, n):
        pass


@dataclass
class Webhook:
    """A value that can pass for a ref."""

    url: str = ""

    async def greet(self):
        pass


async def post():
    """It awaits nothing, and could still do anything."""


def render(anything):
    pass


def timed(fn):
    @functools.wraps(fn)
    def wrapper(*args, **kwargs):
        return fn(*args, **kwargs)

    return wrapper


def pausing(fn):
    @functools.wraps(fn)
    async def wrapper(self):
        await trio.sleep(0)
        return await fn(self)

    return wrapper


@ek.grain
class Friend:
    async def greet(self):
        pass


class Counting:
    n: int = 0

    async def add(self):
        self.n += 1

    def _note(self):
        began.append(self.n)

    async def _pause(self):
        await trio.sleep(0)

    async def _greet(self, friend):
        await friend.greet()


@ek.grain
class Awaiting(Counting):
    friend: Friend | Webhook | None = None

    async def befriend(self, friend):
        self.friend = friend

    async def _pause(self):
        await super()._pause()

    async def _greet(self, friend):
        await super()._greet(friend)

    async def overlaps_reading(self):
        render(self)
        self._note()

    async def overlaps_sending(self):
        self._note()
        await ek.tell(ek.lookup(Friend, self.n).greet)
        await imported_tell(self._pause)
        await ek.cancel(await ek.tell_after(60, self._pause))
        await ek.start_task(self._pause)
        await ek.publish("news", [n for n in range(3) if n])

    async def overlaps_asking(self):
        self._note()
        try:
            await ek.lookup(Friend, 1).greet()
        finally:
            for n in range(2):
                await ek.options(ek.lookup(Friend, n), timeout=9).greet()

    async def overlaps_asking_a_local(self):
        self._note()
        friend = None
        if self.n:
            friend = ek.lookup(Friend, 1) if self.n > 1 else self._first_friend
        await friend.greet()

    @property
    def _first_friend(self):
        return ek.lookup(Friend, 1)

    async def overlaps_in_own_methods(self):
        self._note()
        await self._greet(friend=ek.lookup(Friend, 1))

    @timed
    @functools.partial(decorators.passing, log=[])
    async def overlaps_decorated(self):
        self._note()
        await ek.lookup(Friend, 1).greet()

    async def waits_sleeping(self):
        self._note()
        await trio.sleep(0)

    async def waits_for_a_function(self):
        self._note()
        await post()

    async def waits_for_asyncio(self):
        self._note()
        if not self.n:
            await ek.aio.call(post)

    async def waits_in_a_block(self):
        self._note()
        async with trio.Lock():
            pass

    async def waits_in_a_loop(self):
        async def nothing():
            return
            yield

        self._note()
        async for _ in nothing():
            pass

    async def waits_in_own_methods(self):
        self._note()
        await self._pause()

    async def waits_when_a_local_may_be_no_ref(self):
        self._note()
        friend = ek.lookup(Friend, 1)
        for _ in range(2):
            await friend.greet()
            friend = Webhook()

    async def waits_when_a_closure_changes_a_local(self):
        def replace():
            nonlocal friend
            friend = Webhook()

        self._note()
        friend = ek.lookup(Friend, 1)
        replace()
        await friend.greet()

    async def waits_when_it_assigns_the_field(self):
        self._note()
        await self.befriend(Webhook())
        await self.friend.greet()

    async def waits_when_an_own_method_gets_no_ref(self):
        self._note()
        await self._greet(ek.lookup(Friend, 1))
        await self._greet(Webhook())

    @pausing
    async def waits_for_its_decorator(self):
        self._note()

    async def greet_argument(self, friend=None):
        self._note()
        await self._greet(friend)

    async def greet_field(self):
        self._note()
        await self.friend.greet()


@ek.grain
class Consuming(Counting):
    mailer: Mailer = ek.consume()
    send: object = ek.ephemeral()

    def reconstruct(self):
        self.send = self.mailer.send

    def _mail(self, n=0):
        self.mailer.send(n)

    async def _job(self):
        self._mail()

    @property
    def _outbox(self):
        return self.mailer

    async def overlaps_counting(self):
        self.n += sum(self.n for _ in range(2))
        self._note()

    async def overlaps_leaving_it_to_a_task(self):
        self._note()
        await ek.start_task(self._job)
        await ek.tell(ek.ref(self).add)

    async def waits_using_it(self):
        self._note()
        self.mailer.send(self.n)

    async def waits_in_own_methods(self):
        self._note()
        await self._job()

    async def waits_in_a_property(self):
        self._note()
        self._outbox.send(self.n)

    async def waits_in_a_callback(self):
        self._note()
        list(map(self._mail, [1]))

    async def waits_in_a_comprehension(self):
        self._note()
        return [self._mail(n) for n in range(2)]

    async def waits_handing_itself_over(self):
        self._note()
        render([self])

    async def waits_under_another_name(self):
        self._note()
        same = self
        vars(same)["mailer"].send(1)

    async def waits_by_way_of_an_ephemeral_field(self):
        self._note()
        self.send(self.n)


@ek.grain
@ek.reductions(yield_at="loop_backedge")
class Looping(Counting):
    async def overlaps_though_it_may_yield(self):
        for _ in range(2):
            self._note()


@pytest.fixture
async def system(store):
    async with ek.open_system(store, provide={Mailer: Mailer()}) as system:
        yield system


async def begins_during_a_commit(store, start, ref, method, *args):
    await ref.add()
    with store.holding_commits():
        await start(ref.add)
        call = await start(method, *args)
        overlapped = bool(began)
    await call.result()
    assert began
    return overlapped


HANDLERS = [
    (cls, name)
    for cls in (Awaiting, Consuming, Looping)
    for name in vars(cls)
    if name.startswith(("overlaps_", "waits_"))
]


@pytest.mark.parametrize(("cls", "name"), HANDLERS)
async def test_the_code_decides_whether_a_turn_waits(system, store, start, cls, name):
    ref = system.lookup(cls, 1)
    overlapped = await begins_during_a_commit(store, start, ref, getattr(ref, name))
    assert overlapped == name.startswith("overlaps_")


@pytest.mark.parametrize("is_ref", [True, False])
@pytest.mark.parametrize("holder", ["argument", "field"])
async def test_what_is_awaited_must_really_be_a_ref(system, store, start, is_ref, holder):
    ref, friend = system.lookup(Awaiting, 1), system.lookup(Friend, 1) if is_ref else Webhook()
    await ref.befriend(friend)
    call = (ref.greet_field,) if holder == "field" else (ref.greet_argument, friend)
    assert await begins_during_a_commit(store, start, ref, *call) == is_ref


@pytest.mark.parametrize("fate", ["ok", "fail"])
@pytest.mark.parametrize("keyed", [False, True])
@pytest.mark.parametrize("tells", [False, True])
async def test_a_waiting_turn_runs_on_what_the_store_holds(
    system, store, start, fate, keyed, tells
):
    ref = system.lookup(Consuming, 1)
    method = (ek.options(ref, idempotency_key="k") if keyed else ref).waits_using_it
    await ref.add()
    if tells:
        await tell_both_from_one_commit(system, store, ref, method, fate)
        assert began == [2]  # mail is tried again until it has committed
        return
    with store.holding_commits():
        await start(ref.add)
        call = await start(method)
        store.fates.append(fate)
    await call.result()
    assert began == [2 if fate == "ok" else 1]


@ek.grain
class Sender:
    async def send(self, ref, key):
        await ek.tell(ref.add)
        await ek.tell((ek.options(ref, idempotency_key=key) if key else ref).waits_using_it)


async def tell_both_from_one_commit(system, store, ref, method, fate):
    commit, seen_too_soon = store.real.commit, []

    async def watch(changes):
        """The commit that takes the first message out of the store."""
        if any(change.consume and change.slots for change in changes):
            await trio.testing.wait_all_tasks_blocked()
            seen_too_soon.extend(began)
            if fates:
                raise ek.StoreError(fates.pop())
        return await commit(changes)

    fates = [fate] if fate == "fail" else []
    store.real.commit = watch
    await system.lookup(Sender, 1).send(ref, method.__self__._options.idempotency_key)
    with trio.fail_after(20):
        while not began:
            await trio.sleep(0.01)
    await settle(system)
    assert seen_too_soon == []


@ek.grain
class Leaving(Counting):
    mailer: Mailer = ek.consume()

    def on_deactivate(self):
        self._note()
        self.mailer.send(self.n)


@pytest.mark.parametrize("fate", ["ok", "fail"])
async def test_a_hook_waits_too_and_never_sees_lost_state(system, store, start, fate):
    ref = system.lookup(Leaving, 1)
    await ref.add()
    with store.holding_commits():
        await start(ref.add)
        stopping = await start(ek.stop, ref)
        assert began == []
        store.fates.append(fate)
    await stopping.result()
    assert began == ([2] if fate == "ok" else [])


@ek.grain
class Rebuilding(Counting):
    mailer: Mailer = ek.consume()

    def reconstruct(self):
        self._note()
        self.mailer.send(self.n)

    async def refuse(self):
        raise ek.Refusal


async def test_so_does_reconstruct_after_a_rollback(system, store, start):
    ref = system.lookup(Rebuilding, 1)
    await ref.add()
    with store.holding_commits():
        await start(ref.add)
        await start(ref.refuse)
        assert began == [0]
    await ref.add()
    assert began == [0, 2]


async def test_a_call_that_is_given_up_while_it_waits_never_runs(system, store, start):
    ref = system.lookup(Consuming, 1)
    await ref.add()
    with store.holding_commits():
        await start(ref.add)
        (await start(ref.waits_using_it)).scope.cancel()
        await store.quiet()
    await ref.add()
    assert began == []


async def test_waiting_costs_no_commit_of_its_own(system, store, start):
    ref = system.lookup(Consuming, 1)
    await ref.add()
    before = len(store.batches)
    assert not await begins_during_a_commit(store, start, ref, ref.waits_using_it)
    await ref.waits_using_it()
    assert len(store.batches) - before == 2  # those of the two calls of `add`
