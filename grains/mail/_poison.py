"""Finds the message that kills the process, which leaves no exception to go by.

Invariant: mail that an earlier host left is flagged in the store while it is about to run, so a
flagged row that the next host inherits was there when the process died. One that was there often
is a *candidate* and runs alone, and only a death while alone can park it. Flagging every first
delivery would cost all mail a second commit.
"""

from collections import OrderedDict, deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import takewhile

from einkorn._core.errors import ProcessKilled, SchemaError
from einkorn._core.time import Timer, Timers
from einkorn.store import AT_ONCE, StoredMail

from ..activation._activation import Activation
from ..activation._table import ActivationTable
from ..declare._retry import RetryPolicy, retry_policy
from ._body import MailBody
from ._parking import Parking, postpone, rewrite

_Receiver = tuple[ActivationTable, int]

_TIME_TO_STEP_UP = 1.0
_WAIT_FOR_LOCK = 0.1
_PROMPT_RESTARTS = 2  # of a task whose process has died


# A task's `deaths` is a plain count. A message's is 0 until it is first flagged, and then 1, plus
# twice the deaths counted so far, plus 1 while it is flagged. It cannot go back to 0, because the
# store forgets that a row was inherited as soon as it is rewritten.


def _is_watched(mail: StoredMail) -> bool:
    return mail.kind != "task" and (mail.inherited or mail.deaths > 0)


def needs_watching(page: Iterable[StoredMail]) -> bool:
    return any(mail.inherited or mail.deaths for mail in page if mail.kind != "task")


def deaths_of(mail: StoredMail) -> int:
    if mail.kind == "task" or not mail.deaths:
        return mail.deaths
    counted, flagged = divmod(mail.deaths - 1, 2)
    return counted + (flagged and mail.inherited)


def set_flag(mail: StoredMail, flagged: bool) -> None:
    if _is_watched(mail):
        mail.deaths, mail.inherited = 1 + 2 * deaths_of(mail) + flagged, False


class IsolationLock:
    """Lets one candidate run at a time, so that each dies alone. Grains serve calls meanwhile."""

    def __init__(self, clock: Timers, call_up: Callable[[ActivationTable, int], None]) -> None:
        self.waiting: OrderedDict[_Receiver, None] = OrderedDict()
        self._clock = clock
        self._call_up = call_up
        self._holder: _Receiver | None = None
        self._timer: Timer | None = None

    @property
    def held(self) -> bool:
        return self._holder is not None

    def take(self, receiver: _Receiver, seconds: float) -> bool:
        if self._holder not in (None, receiver):
            return False
        self._clock.cancel(self._timer)
        self._holder = receiver
        self._timer = self._clock.call_later(seconds, partial(self.leave, receiver))
        return True

    def wait(self, receiver: _Receiver) -> None:
        self.waiting[receiver] = None
        self._call_next()

    def leave(self, receiver: _Receiver) -> None:
        if self._holder == receiver:
            self._clock.cancel(self._timer)
            self._holder = None
            self._call_next()

    def _call_next(self) -> None:
        if self._holder is None and self.waiting:
            receiver = self.waiting.popitem(last=False)[0]
            self.take(receiver, _TIME_TO_STEP_UP)
            self._call_up(*receiver)


class PoisonSearch:
    """Searches one page of a grain's mail, some of which has been there at a process's death."""

    def __init__(self, grain: Activation, lock: IsolationLock, parking: Parking) -> None:
        self.wants_lock = False
        self._grain = grain
        self._lock = lock
        self._parking = parking
        self._flagged: dict[int, StoredMail] = {}  # by sequence, until they run

    def flag(self, page: deque[StoredMail]) -> deque[StoredMail]:
        """Return what may run of the page, which it must not until the flags are on disk."""
        ahead = deque(takewhile(lambda mail: not self._is_candidate(mail), page))
        if len(ahead) < len(page) and _overtakes(candidate := page[len(ahead)], ahead):
            ahead = deque([candidate] if self._may_run_alone(candidate) else [])
        self._flagged = {mail.sequence: mail for mail in ahead if _is_watched(mail)}
        for mail in self._flagged.values():
            set_flag(mail, True)
        rewrite(self._grain, self._flagged.values())
        return ahead

    def take(self, mail: StoredMail) -> bool:
        """Leave a row to its delivery, and tell whether it is flagged."""
        return self._flagged.pop(mail.sequence, None) is not None

    def put_back(self, mail: StoredMail) -> None:
        self._flagged[mail.sequence] = mail

    def unflag_the_rest(self) -> None:
        """Clear the flags of what has not run, and so cannot have killed anyone."""
        rows, self._flagged = self._flagged.values(), {}
        for mail in rows:
            set_flag(mail, False)
        rewrite(self._grain, rows)

    def holds_back(self, task: StoredMail) -> bool:
        """Park or postpone a task that must not start now, and tell whether it was.

        Kept apart in time, a task and a message cannot be blamed for each other's deaths.
        """
        if self.parks(task):
            return True
        if (pause := self.pause_before(task)) is not None:
            postpone(self._grain, task, pause)
        return pause is not None

    def parks(self, task: StoredMail) -> bool:
        """Park a task whose process has died too often, and tell whether it was."""
        if not (task.deaths and self._blames_deaths()):
            return False
        if is_spent := self._policy(task).pause_after(task.failures + task.deaths) is None:
            self._park(task, task.deaths)
        return is_spent

    def pause_before(self, task: StoredMail) -> float | None:
        """Return how long a task must wait because of the deaths of its process, if at all."""
        if task.inherited and task.due == AT_ONCE and task.deaths > _PROMPT_RESTARTS:
            return self._policy(task).pause_after(task.deaths - _PROMPT_RESTARTS)
        return _WAIT_FOR_LOCK if task.deaths and self._lock.held else None

    def _is_candidate(self, mail: StoredMail) -> bool:
        deaths = deaths_of(mail)
        return deaths > 0 and _is_watched(mail) and self._policy(mail).runs_alone(deaths)

    def _may_run_alone(self, mail: StoredMail) -> bool:
        grain, policy, deaths = self._grain, self._policy(mail), deaths_of(mail)
        if policy.has_killed_too_often(mail.failures, deaths) and self._blames_deaths():
            self._park(mail, deaths + 1)
            return False
        receiver = grain.grain_class, grain.id
        self.wants_lock = not self._lock.take(receiver, policy.time_alone(deaths))
        return not self.wants_lock

    def _policy(self, mail: StoredMail) -> RetryPolicy:
        method = "?"
        with suppress(SchemaError):
            method = MailBody.unpack(mail.body).method
        return retry_policy(self._grain.spec, method)

    def _blames_deaths(self) -> bool:
        return ProcessKilled not in self._parking.injected

    def _park(self, mail: StoredMail, deaths: int) -> None:
        problem = f"the process died {deaths} times while this message was being handled"
        row = replace(mail, failures=mail.failures + deaths, deaths=0)
        self._parking.park_now(self._grain, row, ProcessKilled(problem))


def _overtakes(candidate: StoredMail, ahead: Iterable[StoredMail]) -> bool:
    """Tell whether all ahead is timed mail that came after the death, as a series always may."""
    return all(
        mail.due != AT_ONCE and not _is_watched(mail) and mail.stream != candidate.stream
        for mail in ahead
    )
