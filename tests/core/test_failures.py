"""Describing and copying exceptions without trusting their code."""

import pytest

from einkorn._core.failures import ErrorInfo, clone, leaves


class NeedsKeywords(Exception):
    def __init__(self, *, code):
        super().__init__(f"code {code}")
        self.code = code


class Unprintable(Exception):
    def __str__(self):
        raise RuntimeError


class BrokenAttributes(Exception):
    def __getattr__(self, name):
        raise KeyError(name)


def raised(error):
    try:
        raise error from OSError("the cause")
    except Exception:
        return error


def test_the_record_of_an_error_is_text_alone():
    info = ErrorInfo.of(raised(ValueError("boom")))
    assert (info.type, info.text, str(info)) == ("ValueError", "boom", "ValueError: boom")
    assert "in raised" in info.traceback
    assert "the cause" in info.traceback


@pytest.mark.parametrize("kind", [Unprintable, BrokenAttributes])
def test_a_broken_exception_still_has_a_name_and_a_traceback(kind):
    info = ErrorInfo.of(raised(kind()))
    assert info.type == kind.__name__
    assert "in raised" in info.traceback


def test_a_long_text_keeps_both_its_ends():
    info = ErrorInfo.of(raised(ValueError("head" + "x" * 1_000_000 + "tail")))
    assert (info.text[:4], info.text[-4:]) == ("head", "tail")
    assert len(info.text) + len(info.traceback) < 20_000


def test_the_leaves_of_nested_groups_come_in_order():
    a, b, c = ValueError(), KeyError(), OSError()
    assert list(leaves(ExceptionGroup("", [a, ExceptionGroup("", [b]), c]))) == [a, b, c]
    assert list(leaves(a)) == [a]


@pytest.mark.parametrize(
    "error",
    [
        NeedsKeywords(code=7),
        FileNotFoundError(2, "gone", "a.txt"),
        UnicodeDecodeError("utf-8", b"\xff", 0, 1, "bad"),
        ExceptionGroup("several", [ValueError()]),
    ],
    ids=lambda error: type(error).__name__,
)
def test_a_clone_is_another_object_that_says_the_same(error):
    twin = clone(raised(error))
    assert twin is not error
    assert (type(twin), str(twin), vars(twin)) == (type(error), str(error), vars(error))
    assert (twin.__cause__, twin.__traceback__) == (error.__cause__, error.__traceback__)


def test_a_clone_keeps_a_slot_that_holds_none():
    class Slotted(Exception):
        __slots__ = ("hint", "never_set")

    error = Slotted()
    error.hint = None
    assert clone(error).hint is None
    assert not hasattr(clone(error), "never_set")


def test_a_note_added_to_one_clone_shows_on_no_other():
    error = ValueError()
    error.add_note("for all")
    clone(error).add_note("for one caller")
    assert clone(error).__notes__ == ["for all"]
