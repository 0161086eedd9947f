"""What a transaction keeps from one run to the next. It lives on the root's message."""

import itertools
from typing import Any

from einkorn._core.time import current_calendar
from einkorn.supervision import Message

from ._rule import Age, age_at, ahead_of, behind, may_overtake, rolls_back

_serials = itertools.count()


class Runs:
    """Has a transaction's age, and what its earlier runs have come to."""

    __slots__ = ("age", "reruns", "places", "_overtaken")

    def __init__(self, age: Age) -> None:
        self.age = age
        self.reruns = 0
        self.places: Any = None  # the `Places` for its rerun, once it has had to give way
        self._overtaken: tuple[Age, ...] = ()  # those that it was made older than

    def go_ahead_of(self, other: Age) -> None:
        """Become older than one that waits for tells, unless the two are in a cycle."""
        if rolls_back(other, self.age) and may_overtake(other, self._overtaken):
            self.age = ahead_of(other, self.age)
            self._overtaken += (other,)

    def count_rerun(self, goes_behind: Age | None, age: Age) -> None:
        """Note that a run of that age was rolled back, perhaps for one that must stay ahead."""
        self.reruns += 1
        if goes_behind is not None:
            self.age = behind(goes_behind, age)

    def keep(self, places: Any) -> None:
        self.places = places


def new_age(node: str, waited: float = 0.0) -> Age:
    return age_at(current_calendar() - waited, next(_serials), node)


def runs_of(root: Message) -> Runs:
    """Return the record of the transaction that a message begins. The first call sets its age."""
    if root.runs is None:
        runtime = root.target.runtime
        root.runs = Runs(new_age(runtime.id, root.waited(runtime.now())))
    runs: Runs = root.runs
    return runs
