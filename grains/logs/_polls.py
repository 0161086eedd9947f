"""Lets the followers that wait for the same page share one request, on trio and on asyncio.

The first to ask makes the request on its own task, and if it is cancelled another takes over. A
cache of new entries was rejected: it would not spare a client a request for each follower.
"""

from collections.abc import Awaitable, Callable, Hashable
from contextlib import suppress
from functools import partial

from einkorn._core.drivers import (
    ParkingLot,
    Waiter,
    checkpoint,
    enable_ki_protection,
    new_waiter,
)
from einkorn._core.errors import EinkornError
from einkorn._core.failures import clone

from ._layout import Page

HasNews = Callable[[], Awaitable[bool]]


class _Poll:
    def __init__(self, leader: Waiter, has_news: HasNews | None) -> None:
        self.leader = leader
        self.has_news = has_news
        self.others: dict[Waiter, None] = {}
        self.users = 0
        self.outcome: Page | EinkornError | None = None
        self.over = ParkingLot()

    def end(self, outcome: Page | EinkornError) -> None:
        self.outcome = outcome
        others, self.others = self.others, {}
        for other in others:
            other.wake()

    def hand_on(self) -> None:
        if self.others:  # to the newest, which is the last to time out
            self.leader = self.others.popitem()[0]
            self.leader.wake()


# By the system or client that makes them, for as long as it has any. Only its thread comes here.
_polls: dict[object, dict[Hashable, _Poll]] = {}


@enable_ki_protection
async def share(
    owner: object,
    key: Hashable,
    fetch: Callable[[], Awaitable[Page]],
    has_news: HasNews | None = None,
) -> Page:
    """Return the page of a request with that key which is under way, or else fetch it."""
    polls, me = _polls.setdefault(owner, {}), new_waiter()
    if (poll := polls.get(key)) is None or poll.outcome is not None:
        poll = polls[key] = _Poll(me, has_news)
    poll.users += 1
    try:
        if poll.leader is not me:
            poll.others[me] = None
            await me.wait(partial(poll.others.pop, me, None))
        if poll.outcome is None:
            await checkpoint()  # for those that the last page has woken
            try:
                poll.end(await fetch())
            except EinkornError as error:
                poll.end(error)
        if isinstance(poll.outcome, Page):
            return poll.outcome
        assert poll.outcome is not None
        raise clone(poll.outcome)
    finally:
        poll.users -= 1
        if poll.leader is me:
            poll.hand_on()
        if not poll.users:
            poll.over.unpark_all()
            if polls.get(key) is poll:
                del polls[key]
                if not polls:
                    del _polls[owner]


async def let_followers_catch_up(owner: object) -> bool:
    """Wait for those of a system's or a client's followers that are behind, and tell if any was."""
    was_behind = False
    for poll in list(_polls.get(owner, {}).values()):
        with suppress(EinkornError):  # then it can get no further either
            if poll.has_news and (poll.outcome is not None or await poll.has_news()):
                was_behind = True
                if poll.users:
                    await poll.over.park()
    return was_behind
