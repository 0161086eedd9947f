import json
import signal
import subprocess
from contextlib import aclosing

import pytest
import trio
from chats import Chat, Said

import einkorn as ek
from einkorn.store import LOG, Change, DropRecord, open_backend, prefix_end


def say(*items):
    with ek.blocking.open_system("chat", classes=[Chat]) as system:
        system.call(system.lookup(Chat, "a").say, *items)


@pytest.fixture
def printed(einkorn, monkeypatch):
    """All that the command prints before it first has to wait."""

    async def interrupt(seconds):
        if seconds:
            raise KeyboardInterrupt

    def printed(*words):
        with monkeypatch.context() as patch:
            patch.setattr("trio.sleep", interrupt)
            return einkorn("grains", "follow", "Chat", "a", *words, "--store", "chat")

    return printed


def test_it_prints_stored_and_new_entries_until_ctrl_c(einkorn):
    say(Said("ann", "hi"))
    command = [*einkorn.argv, "grains", "follow", "Chat", "a", "lines", "--json", "--store", "chat"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as follow:
        try:
            heard = [follow.stdout.readline()]
            say(1, 2)
            heard += [follow.stdout.readline(), follow.stdout.readline()]
        finally:
            follow.send_signal(signal.SIGINT)
        assert (follow.communicate(), follow.returncode) == ((b"", b""), 0)
    items = [{"$class": "Said", "who": "ann", "text": "hi"}, 1, 2]
    assert list(map(json.loads, heard)) == [{"offset": n, "item": i} for n, i in enumerate(items)]


def test_it_begins_where_it_is_told_to_and_prints_text_as_text(printed, awkward):
    say(*range(1500), Said("ann", awkward))
    assert len(printed("lines").out.splitlines()) == 1501
    before, last = printed("lines", "--start", "-2").out.splitlines()
    assert before == "1499  1499"
    assert last.startswith("1500  Said(who='ann'") and "\x1b" not in last


def test_a_deletion_with_no_node_drops_the_entries_and_keeps_the_offsets(einkorn, printed):
    say(*range(1500))
    einkorn("grains", "delete", "Chat", "a", "--store", "chat")
    assert einkorn.json("store", "verify", "--store", "chat")["records"] < 50
    say("again")
    assert printed("lines").out == "1500  'again'\n"
    assert "from 7 to 1499 are no longer kept" in printed("lines", "--start", 7).err
    fields = einkorn.json("grains", "show", "Chat", "a", "--store", "chat")["fields"]
    assert fields["lines"] == {"$start": 1500, "$end": 1501}


def test_a_wrong_log_is_named_with_the_right_ones(einkorn):
    say(1)
    line = einkorn.mistake("grains", "follow", "Chat", "a", "turns", "--store", "chat")
    assert "Chat has no Log 'turns'; try lines, recent, _notes" in line


def test_verify_finds_a_missing_entry(einkorn):
    async def lose_the_last_entry():
        async with aclosing(await open_backend("chat", "guest")) as store:
            [(key, _)] = await store.records("Chat", LOG, prefix_end(LOG), 1, reverse=True)
            await store.commit([Change(records_of="Chat", records=[DropRecord(key)])])

    say(*range(1500))
    assert einkorn.json("store", "verify", "--store", "chat")["ok"]
    trio.run(lose_the_last_entry)
    [problem] = einkorn.json("store", "verify", "--store", "chat", status=1)["problems"]
    assert "Chat.lines is damaged: its entry 1499 is missing" in problem
