"""A wrong declaration fails when the class is defined, and names its code and field."""

import functools
import itertools
import math
from dataclasses import dataclass

import pytest

import einkorn as ek

MAILBOX, REDUCTIONS = "E_CLUSTER_MAILBOX", "E_CLUSTER_REDUCTIONS"


@pytest.mark.parametrize(
    ("policy", "field", "value", "code"),
    [
        *[(ek.mailbox, "capacity", bad, MAILBOX) for bad in (0, -1, 1.5, True, "8", None)],
        *[(ek.mailbox, "overflow", bad, MAILBOX) for bad in ("drop", None, ["reject"])],
        *[(ek.reductions, "limit", bad, REDUCTIONS) for bad in (0, 2.0, False)],
        (ek.mailbox, "size", 8, MAILBOX),
        (ek.reductions, "budget", 8, REDUCTIONS),
    ],
)
def test_a_wrong_value_or_unknown_field_is_named(policy, field, value, code):
    with pytest.raises(ek.DeclarationError, match=field) as caught:
        policy(**{field: value})(ek.actor(type("Worker", (), {})))
    assert (caught.value.code, caught.value.field) == (code, field)


@pytest.mark.parametrize("order", list(itertools.permutations(range(4))), ids=str)
async def test_policies_stack_in_any_order(system, order):
    class Worker:
        async def find(self):
            raise KeyError

    stack = [ek.actor, ek.mailbox(capacity=1), ek.reductions(limit=2), ek.raises(KeyError)]
    for index in order:
        stack[index](Worker)
    worker = await system.spawn(Worker)
    assert [ek.try_tell(worker.find) for _ in range(2)] == [ek.Sent.ACCEPTED, ek.Sent.FULL]


@pytest.mark.parametrize("step", [1, -1])
def test_a_policy_for_grains_is_refused_on_an_actor_in_either_order(step):
    first, second = [ek.actor, ek.lifecycle(idle_timeout=1)][::step]
    with pytest.raises(ek.DeclarationError) as caught:
        second(first(type("Worker", (), {})))
    assert caught.value.code == "E_CLUSTER_LIFECYCLE"


def test_a_policy_without_brackets_says_so():
    with pytest.raises(ek.DeclarationError, match="brackets"):
        ek.mailbox(type("Worker", (), {}))


def test_a_policy_cannot_be_given_twice():
    with pytest.raises(ek.DeclarationError, match="twice"):
        ek.mailbox(capacity=1)(ek.mailbox(capacity=2)(type("Worker", (), {})))


@pytest.mark.parametrize("decorator", [ek.actor, ek.mailbox(), ek.reductions()])
def test_class_decorators_refuse_a_function(decorator):
    with pytest.raises(ek.DeclarationError, match="class"):
        decorator(lambda self: None)


def test_a_class_is_an_actor_or_a_grain_but_not_both():
    with pytest.raises(ek.DeclarationError):
        ek.grain(ek.actor(type("Both", (), {})))


async def takes_nothing():
    pass


@pytest.mark.parametrize(
    ("name", "member"),
    [
        ("on_start", lambda self, extra: None),
        ("on_start", 5),
        ("on_stop", lambda self: None),
        ("run", lambda self: None),
        ("work", takes_nothing),
        ("tick", ek.on_idle(1)(lambda self, extra: None)),
        ("unannotated", ek.consume()),
        ("cache", ek.ephemeral()),
    ],
)
def test_a_member_of_the_wrong_shape_is_named(name, member):
    with pytest.raises(ek.DeclarationError, match=name) as caught:
        ek.actor(type("Worker", (), {name: member}))
    assert caught.value.field == name


@pytest.mark.parametrize("seconds", [0, -1, math.nan, "1", None])
def test_on_idle_needs_a_positive_duration(seconds):
    with pytest.raises(ek.DeclarationError, match="seconds"):
        ek.on_idle(seconds)


@pytest.mark.parametrize("errors", [(), (ValueError(),), (int,), (KeyboardInterrupt,)])
def test_raises_takes_only_classes_of_exception(errors):
    with pytest.raises(ek.DeclarationError, match="raises"):
        ek.raises(*errors)


async def test_a_subclass_inherits_messages_and_policies_and_may_override_them(system):
    @ek.actor
    @ek.mailbox(capacity=1)
    class Base:
        async def ping(self):
            pass

    heir = ek.actor(type("Heir", (Base,), {}))
    roomy = ek.mailbox(capacity=3)(ek.actor(type("Roomy", (Base,), {})))
    for cls, room in [(Base, 1), (heir, 1), (roomy, 3)]:
        ref = await system.spawn(cls)
        assert [ek.try_tell(ref.ping) for _ in range(5)].count(ek.Sent.ACCEPTED) == room


async def test_an_actor_stays_a_plain_class_and_may_be_a_slotted_dataclass(system):
    @ek.actor
    @dataclass(slots=True)
    class Adder:
        base: int

        async def add(self, n):
            return self.base + n

    assert await Adder(1).add(2) == 3
    assert await (await system.spawn(Adder, 1)).add(2) == 3


async def test_a_method_behind_a_plain_wrapper_is_still_a_message(system):
    def doubling(method):
        return functools.wraps(method)(lambda self, n: method(self, 2 * n))

    @ek.actor
    class Echo:
        @doubling
        async def echo(self, n):
            return n

    assert await (await system.spawn(Echo)).echo(2) == 4
