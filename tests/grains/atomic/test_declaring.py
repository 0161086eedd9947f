"""Where `@ek.atomic` may stand, what it does to its method, and what cannot join."""

import functools
import inspect
from contextlib import suppress
from contextvars import ContextVar
from datetime import timedelta
from unittest import mock

import pytest
import trio
from boxes import AioBox, Box, box, counts, crashes, script

import einkorn as ek
from einkorn.supervision import PROPAGATED


async def handler(self): ...


@pytest.mark.parametrize(
    ("declare", "problem"),
    [
        (lambda: ek.atomic(lambda self: None), "belongs on an `async def` method"),
        (lambda: ek.atomic(Box), "belongs on an `async def` method"),
        (lambda: ek.atomic(staticmethod(handler)), "belongs on an `async def` method"),
        (lambda: ek.atomic(5), r"write @ek.atomic\(timeout=...\)"),
        (lambda: ek.atomic(timeout=0), "timeout must be more than zero"),
        (lambda: ek.atomic(timeout=None), "timeout must be more than zero"),
        (lambda: ek.atomic(retries=1), "retries is not one of its fields"),
        (lambda: ek.atomic(ek.atomic(handler)), "is given twice"),
        (lambda: ek.actor(type("A", (), {"f": ek.atomic(handler)})), "the actor A"),
        (lambda: ek.grain(type("G", (), {"on_activate": ek.atomic(handler)})), "is a hook of G"),
        (lambda: ek.grain(type("G", (), {"f": ek.on_idle(1)(ek.atomic(handler))})), "is a hook"),
    ],
)
def test_a_wrong_declaration_is_refused(declare, problem):
    with pytest.raises(ek.DeclarationError, match=problem):
        declare()


def logged(method):
    @functools.wraps(method)
    async def wrapper(self, *args, **kwargs):
        return await method(self, *args, **kwargs)

    return wrapper


class Binding:
    def __init__(self, method):
        functools.update_wrapper(self, method)

    def __get__(self, instance, owner=None):
        return self if instance is None else functools.partial(self.__wrapped__, instance)


@pytest.mark.parametrize("other", [logged, Binding, ek.retry(attempts=1)])
@pytest.mark.parametrize("is_outermost", [True, False])
async def test_it_stacks_with_other_decorators(virtual, other, is_outermost):
    async def add_and_fail(self, amount):
        await box("b").add(amount)
        raise KeyError

    decorators = [other, ek.raises(KeyError), ek.atomic(timeout=timedelta(seconds=1))]
    for decorate in decorators if is_outermost else reversed(decorators):
        add_and_fail = decorate(add_and_fail)
    cls = ek.grain(type("Stacked", (), {"go": add_and_fail, "__qualname__": "<locals>.Stacked"}))
    with pytest.raises(KeyError):
        await virtual.lookup(cls, 1).go(amount=1)
    assert (await counts(virtual, "b"), await crashes(virtual)) == ([0], [])


async def test_the_method_keeps_its_signature(virtual):
    assert inspect.iscoroutinefunction(Box.give)
    assert (Box.give.__name__, str(inspect.signature(Box.give))) == ("give", "(self, to, amount=1)")
    with pytest.raises(TypeError, match=r"Box\.give\(\): missing a required argument: 'to'"):
        await virtual.lookup(Box, "a").give()
    assert await crashes(virtual) == []


async def test_an_ordinary_turn_cannot_call_it_on_self(virtual):
    with pytest.raises(RuntimeError, match=r"Box/a\.play is in no transaction.*self\.give\(\)"):
        await virtual.lookup(Box, "a").play(script(lambda self: self.give("b")))
    assert await counts(virtual, "ab") == [0, 0]


async def test_a_joined_turn_can_call_it_on_self(virtual):
    joined = script(lambda self: self.give("c"))
    await virtual.lookup(Box, "a").atomically(script(lambda _: box("b").play(joined)))
    assert await counts(virtual, "bc") == [-1, 1]


async def pays_half(self):
    self.n += 1
    await box("c").add()
    raise ek.Refusal("no")


async def catches_it(self):
    with suppress(ek.Refusal):
        await self.atomically(script(pays_half))


@pytest.mark.parametrize("cls", [Box, AioBox])
@pytest.mark.parametrize("is_joined", [False, True])
async def test_a_call_on_self_that_raises_is_not_kept_by_catching_that(system, cls, is_joined):
    async def root(self):
        await ek.lookup(cls, "b").play(script(catches_it))

    problem = r"returned although self\.atomically\(\), which is @ek.atomic, ended with Refusal"
    with pytest.raises(RuntimeError, match=problem):
        await system.lookup(cls, "a").atomically(script(root if is_joined else catches_it))
    assert await counts(system, "ab", cls) + await counts(system, "c") == [0, 0, 0]


async def test_a_call_on_self_that_is_cancelled_is_not_kept(virtual):
    async def hangs_half_way(self):
        await box("c").add()
        await trio.sleep_forever()

    async def root(self):
        with trio.move_on_after(1):
            await self.atomically(script(hangs_half_way))

    with pytest.raises(RuntimeError, match="ended with Cancelled"):
        await virtual.lookup(Box, "a").atomically(script(root))
    assert await counts(virtual, "c") == [0]


async def test_the_error_of_a_call_on_self_can_be_turned_into_another(virtual):
    async def root(self):
        await catches_it(self)
        raise ek.Refusal("declined")

    with pytest.raises(ek.Refusal, match="declined"):
        await virtual.lookup(Box, "a").atomically(script(root))
    assert (await counts(virtual, "ac"), await crashes(virtual)) == ([0, 0], [])


async def test_an_ordinary_turn_can_tell_it_to_itself(virtual):
    await virtual.lookup(Box, "a").play(script(lambda self: ek.tell(self.give, "b")))
    await ek.testing.settle(virtual)
    assert await counts(virtual, "ab") == [-1, 1]


async def test_it_cannot_be_a_task(virtual):
    with pytest.raises(TypeError, match=r"Box/a\.give is @ek\.atomic, and a task is no turn"):
        await virtual.lookup(Box, "a").play(script(lambda self: ek.start_task(self.give, "b")))


async def test_a_call_on_self_that_is_never_awaited_crashes_the_turn(virtual):
    async def root(self):
        self.give("b")

    with pytest.raises(RuntimeError, match=r"never awaited self\.give\(\.\.\.\)"):
        await virtual.lookup(Box, "a").atomically(script(root))


async def test_on_a_plain_instance_it_just_runs():
    async def add(self):
        return await self.add()

    assert await Box().atomically(script(add)) == 1


async def test_one_that_awaits_nothing_is_an_ordinary_turn(virtual):
    @ek.grain
    class Lone:
        n: int = 0

        @ek.atomic
        async def add(self):
            self.n += 1
            return self.n

    assert [await virtual.lookup(Lone, 1).add() for _ in range(2)] == [1, 2]


async def test_mocks_reach_the_root_and_its_joined_calls(virtual):
    async def give_and_refuse(self, to):
        await box(to).add()
        raise ek.Refusal

    a = virtual.lookup(Box, "a")
    with mock.patch.object(Box, "add", side_effect=ek.Refusal), pytest.raises(ek.Refusal):
        await a.give("b")
    with mock.patch.object(Box, "give", give_and_refuse), pytest.raises(ek.Refusal):
        await a.give("b")
    with mock.patch.object(Box, "give", autospec=True, return_value="mocked"):
        assert await a.give("b") == "mocked"
    assert (await counts(virtual, "ab"), await a.give("b")) == ([0, 0], 1)


async def test_a_propagated_variable_reaches_joined_turns(virtual, request):
    async def read(self):
        return user.get()

    request.addfinalizer(lambda: PROPAGATED.pop("atomic.user"))
    user = ek.propagate(ContextVar("atomic.user"))
    user.set("alice")
    root = script(lambda _: box("b").play(script(read)))
    assert await virtual.lookup(Box, "a").atomically(root) == "alice"


async def test_a_call_that_cannot_join_is_refused(tmp_path_factory):
    folder = tmp_path_factory.mktemp("t") / "store"
    async with (
        ek.open_system(":memory:") as system,
        ek.open_system(folder) as other,
        ek.connect(folder) as client,
    ):
        for call in (
            lambda _: other.lookup(Box, "b").add(),
            lambda _: client.lookup(Box, "b").add(),
            lambda _: system.delete(box("b")),
        ):
            with pytest.raises(RuntimeError, match="cannot join the transaction of Box/a"):
                await system.lookup(Box, "a").atomically(script(call))
        assert await counts(other, "b") == [0]


@pytest.mark.parametrize("cls", [Box, AioBox])
@pytest.mark.parametrize("key", [None, "k"])
async def test_a_client_s_call_runs_again_as_it_was_sent(tmp_path_factory, cls, key):
    began, go, sent = {name: trio.Event() for name in "ab"}, trio.Event(), []

    async def pause(self, name):
        began[name].set()
        await go.wait()

    async def cross(self, other, items):
        name = ek.context().name
        sent.append(list(items))
        items.append("changed")
        self.n += 1
        await box(f"pause {name}").play(script(pause), name)
        await ek.lookup(cls, other).add(10)

    folder, number = tmp_path_factory.mktemp("t") / "store", script(cross)
    async with ek.open_system(folder), ek.connect(folder) as client:
        async with trio.open_nursery() as nursery:
            for name, other in ("ab", "ba"):
                ref = ek.options(client.lookup(cls, name), idempotency_key=key)
                nursery.start_soon(ref.atomically, number, other, ["sent"])
                await began[name].wait()
            go.set()
        assert (await counts(client, "ab", cls), sent) == ([11, 11], [["sent"]] * 3)


def test_nor_can_a_blocking_call_from_a_handler_s_thread():
    with ek.blocking.open_system(":memory:") as system:
        b = system.lookup(Box, "b")
        in_a_thread = script(lambda _: trio.to_thread.run_sync(system.call, b.add))
        with pytest.raises(RuntimeError, match="from a thread cannot join the transaction"):
            system.call(system.lookup(Box, "a").atomically, in_a_thread)
        assert system.call(system.lookup(Box, "a").play, in_a_thread) == 1


async def test_a_call_from_a_worker_thread_joins(system):
    async def root(self):
        assert await trio.to_thread.run_sync(trio.from_thread.run, box("b").add) == 1
        raise ek.Refusal

    with pytest.raises(ek.Refusal):
        await system.lookup(Box, "a").atomically(script(root))
    assert await system.lookup(Box, "b").read() == 0
