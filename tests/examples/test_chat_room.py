import runpy
from types import SimpleNamespace

import pytest
import trio
from processes import ROOT, python

import einkorn as ek
from einkorn.store import MemoryBackend

EXAMPLE = ROOT / "examples" / "chat_room.py"
chat = SimpleNamespace(**runpy.run_path(str(EXAMPLE), run_name="chat_room"))
ANSWER = "You asked: Tea? That is a good question."


def open_chat(store=":memory:", model=chat.Model):
    provide = {chat.Model: model()}
    return ek.open_system(store, classes=[chat.Room], provide=provide, shutdown_timeout=0)


async def texts(room):
    return [line.text for line in await room.recent()]


def test_it_runs_as_a_script(tmp_path):
    assert python(EXAMPLE, cwd=tmp_path).stdout.splitlines()[-3:] == [
        "assistant: (cancelled)",
        "Ada: Tea?",
        f"assistant: {ANSWER}",
    ]


async def test_the_room_answers_while_a_reply_streams_and_can_cancel_it(autojump_clock):
    async with open_chat() as system, system.subscribe("rooms/a", chat.Draft) as drafts:
        room = system.lookup(chat.Room, "a")
        await room.ask("Ada", "Tea?")
        assert await anext(drafts) == chat.Draft("You")
        assert await texts(room) == ["Tea?"]
        with pytest.raises(chat.Busy):
            await room.ask("Bo", "Coffee?")
        await room.cancel()
        with trio.move_on_after(60):
            pytest.fail(f"it went on with {await anext(drafts)}")
        assert await texts(room) == ["Tea?", "(cancelled)"]


async def test_a_reply_that_a_restart_cut_short_is_written_once(autojump_clock):
    store = MemoryBackend()
    async with open_chat(store) as system:
        await system.lookup(chat.Room, "a").ask("Ada", "Tea?")
        await trio.sleep(0.12)
    async with open_chat(store) as system:
        await trio.sleep(60)
        assert await texts(system.lookup(chat.Room, "a")) == ["Tea?", ANSWER]


async def test_a_model_that_is_down_does_not_leave_the_room_busy(autojump_clock):
    async with open_chat(model=lambda: SimpleNamespace(stream=lambda prompt: 1 / 0)) as system:
        room = system.lookup(chat.Room, "a")
        await room.ask("Ada", "Tea?")
        await trio.sleep(60)
        await room.ask("Ada", "Now?")
        assert await texts(room) == ["Tea?", "(the model is not answering)", "Now?"]
