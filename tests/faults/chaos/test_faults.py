"""Three nodes and a client, all calling and with clocks hours apart, go through one fault after
another. Then `Fleet.judge` holds all that they saw against what was kept."""

import signal
import time
from contextlib import aclosing, closing, nullcontext

import postgres
import pytest
import trio
from fleet import KEYS, Fleet
from histories import DONE
from proxy import ANSWERS, REQUESTS

from einkorn.store import open_roster_reader

pytestmark = pytest.mark.timeout(900)


def until_deposed(fleet, node):
    fleet.until(lambda: fleet.term_of(node) is None, f"{node.name} to be taken for dead")
    fleet.progress(without=node)


def join(fleet, version=1):
    (node,) = fleet.start(nodes=1, version=version)
    fleet.until(lambda: fleet.shards_of(node), f"{node.name} to get shards")


def lose_the_answer_to_a_commit(fleet, node):
    node.database.hold(ANSWERS, caller=b"writes")
    fleet.until(lambda: node.database.stuck(ANSWERS), "an answer of the database")


def kill(fleet, node):
    lose_the_answer_to_a_commit(fleet, node)
    node.kill()
    node.database.reset()
    until_deposed(fleet, node)
    join(fleet)


def pause(fleet, node):
    node.process.send_signal(signal.SIGSTOP)
    until_deposed(fleet, node)
    node.process.send_signal(signal.SIGCONT)


def terminate(fleet, node):
    fleet.stop(node)
    join(fleet)


def drain(fleet, node):
    async def raise_the_flag():
        async with aclosing(await open_roster_reader(fleet.url)) as roster_reader:
            return await roster_reader.drain(node.id)

    def is_empty():
        return trio.run(raise_the_flag) and not fleet.shards_of(node)  # anew, if it was deposed

    fleet.until(is_empty, f"{node.name} to be drained")
    fleet.progress()
    terminate(fleet, node)


def blink_the_database(fleet, node):
    lose_the_answer_to_a_commit(fleet, node)
    node.database.reset()
    node.database.heal()


def reset_the_database(fleet, node):
    lose_the_answer_to_a_commit(fleet, node)
    node.database.reset()
    until_deposed(fleet, node)
    node.database.heal()


def silence_the_database(fleet, node):
    node.database.hold(REQUESTS, ANSWERS)
    until_deposed(fleet, node)
    node.database.heal()


def forget_the_database(fleet, node):
    node.database.forget()


def lose_answers(fleet, node):
    """One way: the node hears everyone, and nobody hears its answers."""
    node.door.hold(ANSWERS)
    fleet.until_dialled_again(node.door, ANSWERS)
    node.door.reset()
    node.door.heal()


def delay_requests(fleet, node):
    """The other way. First attempts arrive late, beside their resends."""
    node.door.hold(REQUESTS)
    since = time.monotonic()
    fleet.until(lambda: failures(fleet, since), "a call to time out")
    node.door.heal()


def part_two_nodes(fleet, node):
    fleet.part(node, next(other for other in fleet.nodes if other is not node))


def failures(fleet, since):
    return [c for c in fleet.calls() if since < c.ended < 1e99 and c.outcome != DONE]


def restart_the_database(fleet, node):
    since = time.monotonic()
    fleet.restart_database(lambda: fleet.until(lambda: failures(fleet, since), "a call to fail"))


def kill_every_node(fleet, node):
    nodes = fleet.nodes
    for node in nodes:
        node.process.kill()
    for node in nodes:
        node.wait()
    fleet.start(nodes=3)


LIVES = {
    "processes": [kill, pause, drain, terminate],
    "cuts": [
        *(blink_the_database, reset_the_database, silence_the_database, forget_the_database),
        *(lose_answers, delay_requests, part_two_nodes),
    ],
    "everything": [restart_the_database, kill_every_node],
}


@pytest.mark.parametrize(
    "life", ["processes", pytest.param("cuts", marks=pytest.mark.full), "everything"]
)
def test_no_fault_shows_in_the_history(life, full):
    harms_it = restart_the_database in LIVES[life]
    server = closing(postgres.Server()) if harms_it else nullcontext(postgres.shared())
    with server as server, Fleet(server, pause=0.1 if full else 0.25) as fleet:
        fleet.start(nodes=3, clients=2 if full else 1)
        fleet.load()
        for n, fault in enumerate(LIVES[life] * (3 if full else 1)):
            began = time.monotonic()
            fault(fleet, fleet.owner_of("Log", n % KEYS))
            fleet.progress()
            print(f"{fault.__name__}: {time.monotonic() - began:.1f} s, {len(fleet.calls())} calls")
        assert len(fleet.nodes) == 3, [worker.stderr for worker in fleet.workers]
        fleet.judge()


@pytest.mark.full
def test_a_rolling_upgrade_fails_no_call():
    # Nobody dies here, so nobody need be deposed by accident, which may fail the node's own calls.
    pace = {"pause": 0.03, "timeouts": [50]}
    with Fleet(postgres.shared(), dead_after=60, **pace) as fleet:
        *old, _ = fleet.start(nodes=3, clients=1)
        fleet.load()
        for node in old:
            fleet.stop(node)
            join(fleet, version=2)
            fleet.progress()
        finished = time.monotonic()
        fleet.progress()
        fleet.judge(version=2)
        assert not [c for c in fleet.calls() if c.began < finished and c.outcome != DONE]
        assert fleet.sql("select version from classes where name = 'Log'") == [(2,)]
