"""Real hosts under load are killed, paused, or lose their database."""

import signal
from contextlib import ExitStack, closing
from pathlib import Path

import pytest
from processes import Child


@pytest.fixture
def host():
    with ExitStack() as children:

        def host(url, name, dead_after=1):
            program = Path(__file__).with_name("postgres_host.py")
            return children.enter_context(closing(Child(program, url, name, dead_after)))

        yield host


def said(topic, hosts):
    return {id for host in hosts for id in host.heard.get(topic, ())}


def assert_nothing_is_lost_or_doubled(*hosts):
    hosts[-1].finish()
    kept = []
    for deposits, entries in hosts[-1].heard["books"]:
        assert entries == deposits
        kept += deposits
    assert len(kept) == len(set(kept))
    assert said("done", hosts) <= set(kept)
    assert not said("failed", hosts) & set(kept)


def test_a_successor_takes_over_from_a_killed_host(url, host, full):
    hosts = []
    for n in range(5 if full else 2):
        if hosts:
            hosts[-1].kill()
        hosts.append(host(url, f"host{n}"))
        hosts[-1].expect("done", 100 + 17 * n)
    assert_nothing_is_lost_or_doubled(*hosts)


def test_a_living_host_is_named_and_left_alone(url, host):
    first = host(url, "first", dead_after=30)
    first.expect("done")
    second = host(url, "second", dead_after=0.01)
    assert second.wait() == 1
    assert "StoreLocked" in second.stderr and f"process {first.process.pid} on" in second.stderr
    assert_nothing_is_lost_or_doubled(first)


def test_a_paused_host_is_deposed_and_ends_when_it_resumes(url, host):
    old = host(url, "old")
    old.expect("done", 100)
    old.process.send_signal(signal.SIGSTOP)
    new = host(url, "new")
    new.expect("done", 50)
    old.process.send_signal(signal.SIGCONT)
    assert old.wait() == 1
    assert "StoreLocked: this process has lost the store" in old.stderr.splitlines()[-1]
    new.expect("done", len(new.heard["done"]) + 50)
    assert_nothing_is_lost_or_doubled(old, new)
    for deposits, _ in new.heard["books"]:
        writers = [id.partition("-")[0] for id in deposits]
        assert writers == sorted(writers, reverse=True)  # nothing old after anything new


def test_a_host_rides_out_crashes_of_the_database(own_server, host, full):
    only = host(own_server.url(), "only")
    only.expect("done", 100)
    for _ in range(3 if full else 1):
        own_server.crash()
        only.expect("failed", len(only.heard.get("failed", ())) + 20)
        own_server.start()
        only.expect("done", len(only.heard["done"]) + 100)
    assert_nothing_is_lost_or_doubled(only)
