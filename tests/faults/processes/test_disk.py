"""What callers see while the disk is stalled, full or failing."""

import pytest


@pytest.fixture
def host(start):
    """A host whose ledger "a" stands at 1."""
    host = start()
    assert host.call("a", "add") == 1
    return host


@pytest.mark.parametrize("method", ["add", "add_slowly"])
def test_the_reply_waits_for_both_syncs_of_its_commit(host, faults, method):
    faults.hold_syncs()
    ticket = host.begin("a", method)
    for _ in range(2):
        faults.wait_until_held()
        host.catch_up()
        assert ticket not in host.heard
        faults.step()
    assert host.expect(ticket) == 2


@pytest.mark.parametrize(("method", "answer"), [("read", 2), ("refuse", "Refusal: ")])
def test_a_turn_that_writes_nothing_waits_for_the_state_that_it_saw(host, faults, method, answer):
    faults.hold_syncs()
    host.begin("a", "add")
    faults.wait_until_held()
    ticket = host.begin("a", method)
    host.catch_up()
    assert ticket not in host.heard
    faults.release_syncs()
    assert host.expect(ticket) == answer


def test_actors_and_other_grains_answer_while_a_sync_is_held(host, faults):
    assert host.call("b", "add") == 1
    faults.hold_syncs()
    ticket = host.begin("a", "add")
    faults.wait_until_held()
    assert host.call("echo", "echo", 7) == 7
    assert host.call("echo", "echo_slowly", 8) == 8
    assert host.call("b", "read") == 1
    assert faults.is_holding
    faults.release_syncs()
    assert host.expect(ticket) == 2


@pytest.mark.parametrize(
    ("fault", "words"), [("fill_disk", "the disk is full"), ("fail_syncs", "input/output error")]
)
def test_a_bad_disk_fails_the_calls_in_flight_and_then_work_goes_on(
    host, faults, stored, fault, words
):
    getattr(faults, fault)()
    tickets = [host.begin(name, method) for name in "aab" * 5 for method in ("add", "add_slowly")]
    for outcome in map(host.expect, tickets):
        assert str(outcome).startswith("StoreError") and words in outcome
    assert (host.call("a", "read"), host.call("b", "read")) == (1, 0)
    assert host.call("host", "store_failures") > 0
    faults.clear()
    assert (host.call("a", "add"), host.call("b", "add")) == (2, 1)
    host.finish()
    assert words in host.stderr
    assert stored("a", "b") == [2, 1]


def test_turns_that_built_on_a_failed_commit_fail_with_it(host, faults, stored):
    faults.hold_syncs()
    tickets = [host.begin("a", "add")]
    faults.wait_until_held()
    tickets += [host.begin("a", method) for method in ("add", "read", "refuse_at_once")]
    host.catch_up()
    tickets.append(host.begin("a", "add_slowly"))  # last, as it holds up whatever comes behind it
    host.catch_up()
    faults.fail_syncs()
    faults.release_syncs()
    for outcome in map(host.expect, tickets):
        assert str(outcome).startswith("StoreError")
    faults.clear()
    assert host.call("a", "add") == 2
    host.kill()
    assert stored("a") == [2]


def test_after_an_unknown_outcome_the_grain_goes_on_from_what_is_stored(host, faults, stored):
    faults.fail_last_sync()
    assert str(host.call("a", "add")).startswith("OutcomeUnknown")
    faults.clear()
    count = host.call("a", "read")
    assert count in (1, 2)
    assert host.call("a", "add") == count + 1
    host.kill()
    assert stored("a") == [count + 1]
