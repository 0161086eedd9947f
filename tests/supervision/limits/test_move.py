import pytest
import trio

import einkorn as ek
from einkorn.testing import settle


@ek.actor
@ek.mailbox(capacity=1, overflow="reject")
class Sink:
    def __init__(self, got):
        self.got = got

    async def take(self, thing, other=None):
        self.got.append((thing, other))

    async def give(self):
        return ek.move(self.got)

    async def pause(self):
        await trio.sleep(10)


@ek.grain
class Store:
    async def take(self, thing):
        pass


@pytest.mark.parametrize("by_name", [False, True])
async def test_the_receiver_gets_the_object_itself_and_the_box_is_empty(system, by_name):
    sink, thing, other = await system.spawn(Sink, got := []), bytearray(b"abc"), [1]
    box = ek.move(thing)
    assert (len(box), box[0], box.upper()) == (3, 97, b"ABC")
    await (sink.take(thing=box, other=other) if by_name else sink.take(box, other))
    assert got[0][0] is thing
    assert got[0][1] == other and got[0][1] is not other
    for touch in (len, iter, lambda b: b[0], lambda b: b.upper, lambda b: b.value):
        with pytest.raises(ek.Moved, match="moved"):
            touch(box)
    with pytest.raises(ek.Moved):
        await sink.take(box)


async def test_a_queued_tell_has_taken_it_and_a_rejected_one_has_not(system, autojump_clock):
    sink = await system.spawn(Sink, got := [])
    await ek.tell(sink.pause)
    await trio.sleep(1)
    first, second = ek.move([1]), ek.move([2])
    await ek.tell(sink.take, first)
    with pytest.raises(ek.MailboxFull):
        await ek.tell(sink.take, second)
    with pytest.raises(ek.Moved):
        len(first)
    assert list(second) == [2]
    await settle(system)
    assert got == [([1], None)]


async def test_a_result_can_be_moved(system):
    assert await (await system.spawn(Sink, got := [])).give() is got


async def test_it_cannot_go_to_a_grain_or_inside_another_value(system):
    box = ek.move([1])
    with pytest.raises(ek.NotSendable, match="only reaches an actor"):
        await system.lookup(Store, 1).take(box)
    with pytest.raises(ek.NotSendable, match="MoveBox"):
        await (await system.spawn(Sink, [])).take([box])
    assert list(box) == [1]


@ek.actor
class Shelf:
    def __init__(self, things):
        self.things = things

    async def put(self, thing):
        self.things.append(thing)

    async def put_later(self, how: str):
        box = ek.move(thing := object())
        await (ek.start_task(self.put, box) if how == "task" else ek.tell_after(1, self.put, box))
        with pytest.raises(ek.Moved):
            len(box)
        return ek.move(thing)

    async def nap(self):
        await trio.sleep(1)


async def test_spawn_takes_a_box_too(system):
    box = ek.move(things := [])
    await (await system.spawn(Shelf, box)).put(1)
    assert things == [1]
    with pytest.raises(ek.Moved):
        len(box)


async def test_a_task_takes_a_box_at_once(system, autojump_clock):
    thing = await (await system.spawn(Shelf, things := [])).put_later("task")
    await trio.sleep(2)
    assert things == [thing]


async def test_a_reminder_refuses_a_box_and_leaves_it_full(system, autojump_clock):
    shelf, box = await system.spawn(Shelf, []), ek.move([object()])
    with pytest.raises(ek.NotSendable, match="reminder"):
        await ek.tell_after(1, shelf.put, box)
    await trio.sleep(2)
    assert len(box) == 1


async def test_the_box_is_emptied_though_the_code_is_reloaded_meanwhile(system, autojump_clock):
    def version():
        @ek.actor
        @ek.reloadable()
        class Rack(Shelf):
            pass

        return Rack

    rack, box = await system.spawn(version(), things := []), ek.move(thing := [object()])
    await ek.tell(rack.nap)
    await ek.tell(rack.put, box)
    await system.reload(version())
    await trio.sleep(2)
    assert things[0] is thing
    with pytest.raises(ek.Moved):
        len(box)


def test_a_full_box_can_be_changed_as_its_object_can():
    class Thing(dict):
        pass

    box = ek.move(thing := Thing(a=1, b=2))
    box.colour = "red"
    del box["a"]
    assert (thing, thing.colour, "b" in box) == ({"b": 2}, "red", True)
