"""A test's patch of a handler reaches the calls that come through refs."""

from unittest import mock

import decorators
import pytest
import trio

import einkorn as ek
from einkorn.testing import settle


class Base:
    async def inherited(self, amount=0):
        return "real"


class Service(Base):
    async def quick(self, amount=0):
        return "real"

    async def slow(self, amount=0):
        await trio.lowlevel.checkpoint()
        return "real"

    async def _job(self, amount):
        raise AssertionError("the real job ran")

    async def begin(self):
        await ek.start_task(self._job, amount=5)

    async def remind(self):
        await ek.tell(self._job, amount=5)

    @ek.raises(KeyError)
    async def find(self):
        return "real"

    wrapped = decorators.with_wrapt(slow, [])


@ek.grain
class Payments(Service):
    async def on_activate(self):
        pass

    def on_deactivate(self):
        pass

    def reconstruct(self):
        pass


@ek.actor
class Cashier(Service):
    async def on_start(self):
        pass


@pytest.fixture(params=[Payments, Cashier])
def cls(request):
    return request.param


@pytest.fixture
async def ref(system, cls):
    ref = system.lookup(cls, 1) if cls is Payments else await system.spawn(cls)
    await ref.quick()  # so that the next call can take a fast path
    return ref


async def suspending(self, amount=0):
    await trio.sleep(0)
    return "fake"


FAKES = {
    "the default": {"return_value": "fake"},
    "AsyncMock": {"new_callable": lambda: mock.AsyncMock(return_value="fake")},
    "autospec": {"autospec": True, "return_value": "fake"},
    "function": {"new": suspending},
    "wraps": {"wraps": mock.AsyncMock(return_value="fake")},
}


@pytest.mark.parametrize("fake", FAKES)
async def test_an_ask_meets_the_patch_until_it_is_undone(cls, ref, fake):
    for owner, name in [(cls, "quick"), (cls, "slow"), (Base, "inherited"), (Service, "quick")]:
        with mock.patch.object(owner, name, **FAKES[fake]):
            assert [await getattr(ref, name)(), await getattr(ref, name)(1)] == ["fake", "fake"]
        assert await getattr(ref, name)() == "real"


async def test_a_decorators_object_can_be_patched(cls, ref, monkeypatch):
    monkeypatch.setattr(Service, "wrapped", suspending)
    assert await ref.wrapped() == "fake"
    monkeypatch.undo()
    assert await ref.wrapped() == "real"


async def test_a_spy_sees_self_and_calls_through(cls, ref):
    with mock.patch.object(cls, "quick", autospec=True, side_effect=cls.quick) as spy:
        assert await ref.quick(amount=5) == "real"
    spy.assert_awaited_once_with(mock.ANY, amount=5)
    assert isinstance(spy.await_args.args[0], cls)


async def test_tells_and_reminders_reach_it_as_they_were_sent(system, cls, ref):
    called = trio.Event()
    with mock.patch.object(cls, "quick") as fake:
        await ek.tell(ref.quick, amount=5)
        await settle(system)
        fake.side_effect = lambda amount: called.set()
        await ek.tell_after(0, ref.quick, 6)
        await called.wait()
    assert fake.await_args_list == [mock.call(amount=5), mock.call(6)]


@pytest.mark.parametrize("autospec", [None, True])
@pytest.mark.parametrize("starter", ["begin", "remind"])
async def test_a_patched_method_of_self_can_be_a_task_or_be_told(
    system, cls, ref, autospec, starter
):
    with mock.patch.object(cls, "_job", autospec=autospec) as job:
        await getattr(ref, starter)()
        await settle(system)
    assert [call.kwargs for call in job.await_args_list] == [{"amount": 5}]


async def test_a_patch_keeps_the_methods_refusals_and_parameters(system, cls, ref):
    with mock.patch.object(cls, "find", side_effect=KeyError):
        with pytest.raises(KeyError):
            await ref.find()
        with pytest.raises(TypeError, match="too many"):
            await ref.find(1)
    assert await system.tombstones.list() == []


async def test_hooks_can_be_patched_before_the_system_opens(location):
    hooks = dict.fromkeys(["on_activate", "on_deactivate", "reconstruct"], mock.DEFAULT)
    with (
        mock.patch.multiple(Payments, **hooks) as fakes,
        mock.patch.object(Cashier, "on_start") as on_start,
    ):
        async with ek.open_system(location) as system:
            await system.lookup(Payments, 1).quick()
            await system.spawn(Cashier)
    assert [fake.call_count for fake in (*fakes.values(), on_start)] == [1, 1, 1, 1]


async def test_a_clients_call_meets_the_hosts_patch(tmp_path):
    async with ek.open_system(tmp_path), ek.connect(tmp_path) as client:
        with mock.patch.object(Payments, "quick", return_value="fake") as fake:
            assert await client.lookup(Payments, 1).quick(amount=5) == "fake"
    fake.assert_awaited_once_with(amount=5)
