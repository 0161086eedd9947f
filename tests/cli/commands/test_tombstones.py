import json
import signal
import subprocess
from dataclasses import fields

import pytest
import trio
from trio.testing import MockClock

import einkorn as ek
from einkorn.cli.commands._tombstones import _follow
from einkorn.tombstones import Selection


def sequences(einkorn, *words):
    return [row["sequence"] for row in einkorn.json("tombstones", "list", *words)]


def test_the_list_is_newest_first_with_the_fields_of_the_api(einkorn, maybe_node):
    rows = einkorn.json("tombstones", "list")
    assert [row["sequence"] for row in rows] == list(range(12, 0, -1))
    assert rows[-1].keys() == {field.name for field in fields(ek.Tombstone)} | {"observed"}
    assert (rows[-1]["subject"], rows[-1]["error_type"]) == ("Account/alice", "JSONDecodeError")


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--subject Account/bob", [8, 7, 6]),
        ("--class Glass", [4]),
        ("--error KeyError", [7, 6]),
        ("--subject Account/bob --error JSONDecodeError", [8]),
        ("--class Glass --since 2h", [4]),
        ("--class Glass --since yesterday --until 2999-01-01T10:00+02:00", [4]),
        ("--until 2h", []),
        ("--since 2999-01-01", []),
        ("--class Account --limit 2", [9, 8]),
    ],
)
def test_filters_narrow_the_list(einkorn, words, expected):
    assert sequences(einkorn, *words.split()) == expected


def test_a_list_that_was_cut_short_says_so(einkorn):
    assert "--limit 0" in einkorn("tombstones", "list", "-n", 11).err
    assert einkorn("tombstones", "list", "-n", 12).err == ""
    assert len(sequences(einkorn, "--limit", 0)) == 12


def test_show_has_the_traceback(einkorn):
    shown = einkorn("tombstones", "show", 1).out
    assert "Account/alice" in shown
    assert 'json.loads("overdrawn")' in shown


@pytest.mark.parametrize("form", [[], ["--json"]])
@pytest.mark.parametrize(
    "command", ["tombstones list", "tombstones show 1", "parked list", "reminders list"]
)
def test_payloads_appear_only_when_revealed(einkorn, command, form):
    assert "secret" not in "".join(einkorn(*command.split(), *form))
    assert "secret-note" in einkorn(*command.split(), *form, "--reveal").out


def test_reveal_shows_the_state_before_the_turn(einkorn):
    assert einkorn.json("tombstones", "show", 1, "--reveal")["state"]["balance"] == 5


def test_what_a_class_lets_be_observed_needs_no_reveal(einkorn):
    shown = einkorn("tombstones", "show", 4).out
    assert "force = 11" in shown
    assert "level = 7" in shown


def test_groups_are_ranked_by_their_size(einkorn):
    groups = einkorn.json("tombstones", "groups", "--class", "Account")
    ranking = [(group["matches"], group["deadly"]) for group in groups]
    assert ranking == [(3, True), *[(1, False)] * 5]
    assert (groups[0]["oldest_sequence"], groups[0]["newest_sequence"]) == (1, 3)
    assert "secret" not in json.dumps(groups)


@ek.grain
class Flaky:
    async def trip(self) -> None:
        raise ValueError


def test_a_run_is_deadly_however_long_ago_it_was(einkorn):
    async def crash(system, name, *pauses):
        for pause in pauses:
            clock.jump(pause)
            with pytest.raises(ValueError):
                await system.lookup(Flaky, name).trip()

    async def night():
        async with ek.open_system("night", classes=[Flaky]) as system:
            await crash(system, "burst", 0, 1, 1)
            await crash(system, "hourly", 3600, 3600, 3600, 3600)
            await crash(system, "burst", 0, 0)

    def deadly(*words):
        groups = einkorn.json("tombstones", "groups", "--store", "night", *words)
        return [group["subject"] for group in groups if group["deadly"]]

    clock = MockClock(rate=1)
    trio.run(night, clock=clock)
    assert deadly() == ["Flaky/burst"]
    assert deadly("--threshold", 4) == []
    assert deadly("--window", "3h") == ["Flaky/burst", "Flaky/hourly"]


@ek.grain
@ek.observe(current_message="none")
class Discreet:
    async def confess(self) -> None:
        raise ValueError


@pytest.mark.parametrize("command", ["list", "show 1", "groups"])
def test_a_class_can_hide_the_method_that_crashed(einkorn, command):
    async def crash():
        async with ek.open_system("hushed", classes=[Discreet]) as system:
            with pytest.raises(ValueError):
                await system.lookup(Discreet, 1).confess()

    trio.run(crash)
    words = "tombstones", *command.split(), "--store", "hushed"
    assert "confess" not in einkorn(*words).out + einkorn(*words, "--json").out
    assert command == "groups" or "confess" in einkorn(*words, "--reveal").out


def test_tail_follows_new_crashes_until_ctrl_c(einkorn, start_node):
    node = start_node()
    command = [*einkorn.argv, "tombstones", "tail", "-n", "2", "--class", "Account", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as tail:
        try:
            heard = [tail.stdout.readline(), tail.stdout.readline()]
            node.ask("Glass", "pane", "shatter", 1)
            for number in range(40):
                node.ask("Account", "dan", "complain", str(number))
            heard += [tail.stdout.readline() for _ in range(40)]
        finally:
            tail.send_signal(signal.SIGINT)
        assert (tail.communicate(), tail.returncode) == ((b"", b""), 0)
    assert [json.loads(line)["sequence"] for line in heard] == [8, 9, *range(14, 54)]


async def test_tail_misses_no_number_that_another_node_commits_late(autojump_clock):
    stored = [1, 2]

    class Shared:
        async def sequences(self, wanted, limit, after=0):
            return sorted((n for n in stored if n > after), reverse=True)[:limit]

    batches = _follow(Shared(), Selection(), 1)
    assert await anext(batches) == [2]
    for committed in ([4, 6], [3, 7], [], [5], list(range(8, 600)), []):
        stored += committed
        assert await anext(batches) == committed
    await batches.aclose()


def test_prune_removes_the_oldest(einkorn, maybe_node):
    assert einkorn.json("tombstones", "prune", "--before", "1d") == {"pruned": 0}
    assert einkorn.json("tombstones", "prune", "--keep", 3) == {"pruned": 9}
    assert sequences(einkorn) == [12, 11, 10]
    assert "pruned" in einkorn.mistake("tombstones", "show", 2)
    assert einkorn.json("tombstones", "prune", "--before", "2999-01-01") == {"pruned": 3}
    assert einkorn.json("quarantine", "list") != []


def test_prune_removes_nothing_unless_told_what(einkorn):
    einkorn("tombstones", "prune", status=2)
    einkorn("tombstones", "prune", "--all", "--keep", 1, status=2)
    assert einkorn.json("tombstones", "prune", "--all") == {"pruned": 12}
