"""Real nodes are killed at every point of a workflow, and restarted under 200 that are running."""

import json
import os
import signal
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, closing, suppress

import postgres
import pytest
from processes import PATIENCE, ROOT, Child, with_support
from refunds import AsyncioRefund, Till, TrioRefund, read_diary

import einkorn as ek
from einkorn.store import verify

pytestmark = pytest.mark.timeout(600)

STEPS = ["score", "left", "right", "mail"]
RESULT = ["score", 1, 1, "left", "right", True, "mail"]


@pytest.fixture
def diary(tmp_path):
    (path := tmp_path / "diary").touch()
    return path


@pytest.fixture
def start(diary, full):
    with ExitStack() as nodes:

        def start(store, count, **options):
            env = with_support(
                os.environ | {"DIARY": str(diary), "KILL_AT": "" if full else "score"}
            )
            command = ROOT / "tests/support/refunds.py", store, json.dumps(options)
            new = [nodes.enter_context(closing(Child(*command, env=env))) for _ in range(count)]
            for node in new:
                node.expect("ready")
            return new

        yield start


def finish(nodes):
    for node in nodes:
        node.process.stdin.close()
    for node in nodes:
        assert node.wait() == 0, node.stderr


def insist(client, function, *arguments):
    deadline = time.monotonic() + 5 * PATIENCE
    while True:
        assert time.monotonic() < deadline
        with suppress(ek.NotDelivered, ek.OutcomeUnknown, ek.StoreError):
            return client.call(function, *arguments)


def outcome_of(client, cls, key):
    refund = client.lookup(cls, key)
    task = insist(client, ek.options(refund, idempotency_key="once").begin)
    result = insist(client, ek.result, task)
    reads = refund.read, refund.lines.read, client.lookup(Till, key).read
    return result, *(insist(client, read) for read in reads)


@pytest.mark.parametrize(
    ("kind", "cls"),
    [
        ("folder", AsyncioRefund),
        pytest.param("folder", TrioRefund, marks=pytest.mark.full),
        pytest.param("three nodes", AsyncioRefund, marks=pytest.mark.full),
    ],
)
def test_a_kill_at_every_point_repeats_no_finished_step(kind, cls, start, diary, tmp_path, full):
    if kind == "folder":
        nodes = start(store := tmp_path / "data", 1)
    else:
        nodes = start(store := postgres.shared().url(), 3, dead_after=1)
    with ek.blocking.connect(store, call_timeout=PATIENCE) as client:
        calm = outcome_of(client, cls, "calm")
        assert calm == (RESULT, ["own", "approve"], ["charged"], ["charge"])
        diary.write_text("")
        assert outcome_of(client, cls, "doomed") == calm
        assert outcome_of(client, cls, "the next, which needs its place") == calm
    finish(nodes)
    finished, ids, results = set(), defaultdict(set), defaultdict(set)
    for topic, name, *details in read_diary(diary):
        if topic == "ran" and details[0] == "doomed":
            assert name not in finished, f"{name} ran again"
            ids[name].add(details[1])
        elif topic == "got" and details[0] == "doomed":
            assert name in finished, f"{name} was answered before its commit"
            results[name].add(details[1])
        elif topic == "stored":
            finished.add(name)
    assert [(len(ids[name]), len(results[name])) for name in STEPS] == [(1, 1)] * len(STEPS)
    kills = [point[1:] for point in read_diary(diary, "killed")]
    print(Counter(point[-1] if point[1:] else "in its code" for point in kills))
    assert sum(len(point) == 1 for point in kills) == (19 if full else 2)  # all that it names
    assert {"before the commit", "after the commit"} <= {point[-1] for point in kills}
    assert kind != "folder" or verify(store).problems == []


@pytest.mark.full
def test_a_new_node_and_a_rolling_restart_repeat_no_step(start, diary):
    url, keys = postgres.shared().url(), range(200)
    options = {"dead_after": PATIENCE, "shutdown_timeout": PATIENCE}

    def until_all_go_on(on=None):
        seen, deadline = len(read_diary(diary)), time.monotonic() + PATIENCE
        while True:
            new = read_diary(diary)[seen:]
            if {key for _, key, *_ in new} == {*keys} and on in {None, *(pid for *_, pid in new)}:
                return
            assert time.monotonic() < deadline, [node.stderr for node in nodes]
            time.sleep(0.5)

    nodes = start(url, 3, **options)
    with ek.blocking.connect(url, call_timeout=PATIENCE) as client:
        refunds = [client.lookup((TrioRefund, AsyncioRefund)[key % 2], key) for key in keys]
        tasks = [client.call(refund.begin_rounds) for refund in refunds]
        until_all_go_on()
        nodes += start(url, 1, **options)
        until_all_go_on(on=nodes[-1].expect("ready"))
        for node in nodes[:3]:
            os.kill(node.expect("ready"), signal.SIGTERM)
            until_all_go_on(on=node.expect("ready", 2))
        diary.with_suffix(".stop").touch()
        rounds = [client.call(ek.result, task) for task in tasks]
        tills = [client.call(client.lookup(Till, key).read) for key in keys]
    finish(nodes)
    steps = read_diary(diary)
    wanted = [(key, number) for key in keys for number in range(rounds[key] + 1)]
    assert sorted((key, number) for _, key, number, _ in steps) == wanted
    assert tills == [[str(number) for number in range(count)] for count in rounds]
    hosts = Counter(key for key, _ in {(key, pid) for _, key, _, pid in steps})
    print(f"{len(steps)} steps, {hosts.total() - len(keys)} moves")
    assert min(hosts.values()) > 1
