"""Errors that arise one after another in different tasks, linked as if they had in one."""

from einkorn._core.failures import built_in


def in_the_wake_of(earlier: BaseException | None, error: BaseException) -> BaseException:
    """`error`, with `earlier` behind any context that it has of its own."""
    known = _story_of(earlier)
    if known and (own := [one for key, one in _story_of(error).items() if key not in known]):
        set_context(own[-1], earlier)
    return error


def set_context(error: BaseException, context: BaseException | None) -> None:
    object.__setattr__(error, "__context__", context)  # it may be frozen


def _story_of(error: BaseException | None) -> dict[int, BaseException]:
    story: dict[int, BaseException] = {}
    while error is not None and id(error) not in story:
        story[id(error)] = error
        error = built_in(error, "__context__")
    return story
