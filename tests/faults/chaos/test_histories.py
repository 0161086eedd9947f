"""The judge of the other tests in this folder can tell right from wrong."""

import itertools
import math

import pytest
from histories import DONE, FAILED, PERHAPS, Call, Violation, check_linearizable, check_order
from hypothesis import given, settings
from hypothesis import strategies as st


def append(token, began, ended, length=None, outcome=DONE):
    return Call(token, "append", began, ended, outcome, length)


def read(began, ended, length, last):
    return Call("", "read", began, ended, DONE, [length, last])


A, B = append("a", 0, 1, 1), append("b", 2, 5, 2)
UNSURE = append("b", 2, 3, outcome=PERHAPS)


@pytest.mark.parametrize(
    ("calls", "log"),
    [
        ([A, B, read(3, 4, 1, "a"), read(3, 4, 2, "b"), read(6, 7, 2, "b")], "ab"),
        ([append("a", 0, 3, 2), append("b", 1, 2, 1)], "ba"),
        ([A, UNSURE], "a"),
        ([A, UNSURE, read(8, 9, 1, "a")], "ab"),  # long after its caller gave up
        ([A, append("b", 2, 3, outcome=FAILED)], "a"),
    ],
)
def test_what_one_copy_could_have_done_is_accepted(calls, log):
    check_linearizable(calls, list(log))


@pytest.mark.parametrize(
    ("calls", "log", "verdict"),
    [
        ([A, B, read(6, 7, 1, "a")], "ab", "stale"),
        ([A, UNSURE, read(4, 5, 2, "b"), read(6, 7, 1, "a")], "ab", "stale"),
        ([A, B, read(1.2, 1.5, 2, "b")], "ab", "stale"),  # a read from the future
        ([append("a", 0, 1, 2), append("b", 2, 3, 1)], "ba", "stale"),
        ([A, B], "a", "lost"),
        ([A, B], "abb", "doubled"),
        ([A, UNSURE], "abb", "doubled"),
        ([A, append("b", 2, 3, 1)], "ab", "misplaced"),
        ([A, append("b", 2, 3, outcome=FAILED)], "ab", "failed, yet took effect"),
        ([A, UNSURE, read(4, 5, 2, "b")], "a", "not kept"),
        ([A], "az", "nobody wrote"),
    ],
)
def test_what_it_could_not_have_done_is_rejected(calls, log, verdict):
    with pytest.raises(Violation, match=verdict):
        check_linearizable(calls, list(log))


def test_messages_of_one_task_may_not_change_places():
    check_order([A, B], ["a", "b"])
    with pytest.raises(Violation, match="reordered"):
        check_order([A, B], ["b", "a"])


def explains(order, log):
    """The definition itself: one copy, taking the calls in this order, gives these answers."""
    state = []
    for call in order:
        state += [call.token] * (call.method == "append")
        answer = len(state) if call.method == "append" else [len(state), [None, *state][-1]]
        if call.outcome == DONE and call.result != answer:
            return False
    pairs = itertools.combinations(order, 2)
    return state == log and not any(b.outcome == DONE and b.ended < a.began for a, b in pairs)


@st.composite
def small_histories(draw):
    def span():
        began = draw(st.integers(0, 5))
        return began, began + draw(st.sampled_from([0.5, 1.5, 3.5, math.inf]))

    log = list("abc"[: draw(st.integers(1, 3))])
    outcomes = st.sampled_from([DONE, PERHAPS])
    calls = [append(token, *span(), n, draw(outcomes)) for n, token in enumerate(log, 1)]
    lengths = draw(st.lists(st.integers(0, len(log)), max_size=2))
    return calls + [read(*span(), n, [None, *log][n]) for n in lengths], log


@settings(max_examples=200)
@given(small_histories())
def test_it_agrees_with_a_search_through_every_order(history):
    calls, log = history
    if any(explains(order, log) for order in itertools.permutations(calls)):
        check_linearizable(calls, log)
    else:
        with pytest.raises(Violation):
            check_linearizable(calls, log)
