"""`@ek.behaviour` and `@ek.in_state`, and the declaration checks of trees and tombstones."""

import enum

import pytest
from trees import Leaf

import einkorn as ek


class Door(enum.Enum):
    OPEN = 1
    SHUT = 2
    LOCKED = 3


Colour = enum.Enum("Colour", "RED")


@pytest.mark.parametrize("declare", [ek.actor, ek.grain])
async def test_a_message_in_the_wrong_state_is_refused(system, declare):
    @ek.behaviour("state_machine")
    @declare
    class Gate:
        state: Door = Door.SHUT

        @ek.in_state(Door.SHUT, Door.LOCKED)
        async def open(self) -> Door:
            self.state = Door.OPEN
            return self.state

    gate = await system.spawn(Gate) if declare is ek.actor else system.lookup(Gate, 1)
    assert await gate.open() is Door.OPEN
    for _ in range(2):
        with pytest.raises(ek.Refusal, match="needs the state SHUT or LOCKED, and it is OPEN"):
            await gate.open()
    assert await system.tombstones.list() == []


def method(*decorators):
    async def handle(self, event=None):
        pass

    for decorate in decorators:
        handle = decorate(handle)
    return handle


def shaped(shape, **members):
    return ek.actor(ek.behaviour(shape)(type("Shaped", (), members)))


def test_each_shape_is_accepted():
    shaped("worker")
    shaped("server", __init__=lambda self: None)
    shaped("server", on_start=method())
    shaped("event_handler", heard=method(ek.on("news")))
    shaped("state_machine", state=Door.OPEN)
    shaped("state_machine", __annotations__={"state": "Door"}, __module__=__name__)


def machine(**members):
    return shaped("state_machine", state=Door.OPEN, **members)


def child(**options):
    return ek.child(Leaf, **{"args": ([], "a"), **options})


MISTAKES = [
    ("BEHAVIOUR", "shape", lambda: ek.behaviour("butler")),
    ("BEHAVIOUR", "extra", lambda: ek.behaviour("worker", extra=1)),
    ("BEHAVIOUR", "on_start", lambda: shaped("server")),
    ("BEHAVIOUR", "on", lambda: shaped("event_handler")),
    ("BEHAVIOUR", "state", lambda: shaped("state_machine", state="open")),
    ("BEHAVIOUR", "in_state", lambda: ek.in_state("open")),
    ("BEHAVIOUR", "in_state", lambda: ek.in_state(Door.OPEN)(lambda self: None)),
    ("BEHAVIOUR", "in_state", lambda: machine(go=method(ek.in_state(Colour.RED)))),
    ("BEHAVIOUR", "in_state", lambda: machine(run=method(ek.in_state(Door.OPEN)))),
    ("OBSERVE", "mailbox", lambda: ek.observe(mailbox="full")),
    ("OBSERVE", "state", lambda: ek.observe(state="type_only")),
    ("OBSERVE", "current_message", lambda: ek.observe(current_message=True)),
    ("OBSERVE", "extra", lambda: ek.observe(extra=1)),
    ("TOMBSTONE", "enabled", lambda: ek.tombstone(enabled=1)),
    ("TOMBSTONE", "digest_includes", lambda: ek.tombstone(digest_includes="payload")),
    ("TOMBSTONE", "digest_includes", lambda: ek.tombstone(digest_includes=("sender",))),
    ("TOMBSTONE", "retention_window", lambda: ek.tombstone(retention_window=0)),
    ("TOMBSTONE", "deadly_threshold", lambda: ek.tombstone(deadly_threshold=0)),
    ("TOMBSTONE", "quarantine", lambda: ek.tombstone(enabled=False, quarantine=True)),
    ("TOMBSTONE", "replay", lambda: ek.tombstone(replay="no")),
    ("TOMBSTONE", "extra", lambda: ek.tombstone(extra=1)),
    ("SUPERVISOR", "strategy", lambda: ek.supervisor(strategy="all_for_one")),
    ("SUPERVISOR", "max_restarts", lambda: ek.supervisor(max_restarts=-1)),
    ("SUPERVISOR", "window", lambda: ek.supervisor(window=0)),
    ("SUPERVISOR", "extra", lambda: ek.supervisor(extra=1)),
    ("SUPERVISOR", "cls", lambda: ek.child(dict)),
    ("SUPERVISOR", "cls", lambda: ek.child(ek.grain(type("Kernel", (), {})))),
    ("SUPERVISOR", "args", lambda: child(args="a")),
    ("SUPERVISOR", "args", lambda: child(args=())),
    ("SUPERVISOR", "kwargs", lambda: child(kwargs=[])),
    ("SUPERVISOR", "restart", lambda: child(restart="always")),
    ("SUPERVISOR", "shutdown", lambda: child(shutdown=-1)),
    ("SUPERVISOR", "start", lambda: child(start="later")),
    ("SUPERVISOR", "_a", lambda: ek.supervisor(type("Root", (), {"_a": child()}))),
]


@pytest.mark.parametrize(("code", "field", "declare"), MISTAKES)
def test_a_mistake_is_refused_with_its_code_and_field(code, field, declare):
    with pytest.raises(ek.DeclarationError, match=field) as caught:
        declare()
    assert (caught.value.code, caught.value.field) == (f"E_CLUSTER_{code}", field)


def test_only_a_supervisor_has_children():
    with pytest.raises(ek.DeclarationError, match=r"only for a class declared @ek\.supervisor"):
        ek.actor(type("Plain", (), {"a": child()}))
