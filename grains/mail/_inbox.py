"""One round of a grain's durable mail: read a page, run it, wait for its commits.

Invariant: a page is read by the grain's own activation, between turns, with nothing of its own
uncommitted, and a row is removed by the commit of the turn that handled it. So no read can see a
row whose removal is on its way, and none is delivered twice. A postman that pushed rows into
mailboxes would have to tell such a row from a new one.
"""

import math
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from typing import TYPE_CHECKING

import trio

from einkorn._core.errors import EinkornError, ProcessKilled, SchemaError, StoreError
from einkorn._core.failures import is_passing
from einkorn._core.time import current_calendar
from einkorn.store import AT_ONCE, CancelMail, Change, StoredMail
from einkorn.supervision import Chore, Ref

from ..activation._idempotency import look_up, repeat
from ..activation._quarantine import refusal_of
from ..activation._transaction import CommitParticipant
from ..declare._retry import RetryPolicy, retry_policy
from ._body import MailBody
from ._delivery import Delivery
from ._ordering import let_asks_go_first
from ._parking import park
from ._poison import deaths_of, is_watched, set_flag
from ._tasks import begin_task, key_is_taken

if TYPE_CHECKING:
    from ..activation._activation import Activation

_LONGEST_ROUND = 0.25  # then the rest of the page is read again, behind any reminder that is due
_BYTES_PER_ROW = 2048
_WAIT_FOR_FLOOR = 0.1
_WAIT_FOR_KEY = 1.0
_WAIT_TO_READ_AGAIN = 1.0
_MARGIN = 0.001  # the calendar is coarser than trio's clock, and would round a tiny pause away
_PROMPT_RESTARTS = 2  # of a task whose process has died


class Inbox(CommitParticipant):
    _ref: Ref  # from when the page is read, as the grain knows its name by then

    def __init__(self, grain: "Activation", page_size: int) -> None:
        self.page: deque[StoredMail] = deque()
        self.fetched = False
        self.closing = False
        self.goes_first = True  # it takes turns with the mailbox
        self.troubled = False  # the postman should not come straight back
        self.wants_floor = False
        self._grain = grain
        self._flagged: dict[int, StoredMail] = {}  # by sequence, until they run
        self._recalls: list[CancelMail] | None = (
            None  # those that come while the store is being read
        )
        self._page_size = page_size
        self._latest: Delivery | None = None
        self._began: float | None = None

    def next_chore(self) -> Chore | None:
        """For a grain that is active."""
        if not self.fetched:
            return self.fetch
        if self.page and self._grain.kind.registry.scheduler.stopped:
            # A shutdown answers the asks that it has accepted, so their tells must still run.
            self.page = deque(
                mail for mail in self.page if self._grain.held and mail.kind == "tell"
            )
        if not self.page:
            self.close()
            return None
        self.goes_first = not self.goes_first or self._grain.mailbox is None
        return self._deliver_next if self.goes_first else None

    def close(self) -> None:
        """The round is over once what it did is on disk."""
        if not self.closing:
            self.closing = self.fetched = True
            self.give_up()
            self._grain.write(None, self)

    def give_up(self) -> None:
        """Run no more of the page. What has not run cannot have killed anyone."""
        self.page.clear()
        rows, self._flagged = list(self._flagged.values()), {}
        for mail in rows:
            set_flag(mail, False)
        self._rewrite(rows)

    def _rewrite(self, rows: list[StoredMail]) -> None:
        if rows:
            grain = self._grain
            copies = [replace(mail) for mail in rows]  # a thread may write them after they change
            grain.write(Change(grain.kind.name, grain.id, rewrite=copies))

    def after_commit(self, failed: EinkornError | None) -> None:
        if self._grain.inbox is self:
            self._grain.end_round(troubled=failed is not None)

    async def fetch(self) -> None:
        grain = self._grain
        self.fetched = True
        try:
            if grain.gate.uncommitted:
                await grain.gate.drained()
            await self._read_page()
            if any(map(is_watched, self.page)):
                await self._flag_beforehand()
        except StoreError as error:
            grain.runtime.counters.load_failures += grain.gate.broken is None
            grain.runtime.log.error("the mail of %s cannot be read: %s", grain.subject, error)
            self.page.clear()
            self.troubled = True

    async def _read_page(self) -> None:
        now = current_calendar()
        recalls: list[CancelMail] = []
        self._recalls = recalls
        rows = await self._due_at(now)
        if rows and rows[-1].stream in _timed_streams(rows) and self._fill_a_page(rows):
            seen = {mail.stream for mail in rows}
            with suppress(StoreError):  # damage in the other streams must not hold these up
                rows += [mail for mail in await self._due_at(-math.inf) if mail.stream not in seen]
        self._recalls, self._ref = None, self._grain.ref()
        self.page.extend(mail for mail in rows if mail.kind != "reminder" or mail.due <= now)
        for recall in recalls:
            self.recall(recall)

    async def _due_at(self, moment: float) -> list[StoredMail]:
        """At minus infinity, that is the mail that timed streams would crowd out of a page."""
        kind, size = self._grain.kind, self._page_size
        return await kind.registry.backend.due_mail(
            kind.name, self._grain.id, moment, size, size * _BYTES_PER_ROW
        )

    def _fill_a_page(self, rows: list[StoredMail]) -> bool:
        size = self._page_size
        return len(rows) >= size or sum(len(mail.body) for mail in rows) > size * _BYTES_PER_ROW

    async def _flag_beforehand(self) -> None:
        """The last host may have died of one of these, and left no trace of which."""
        ahead = deque(takewhile(lambda mail: not self._is_suspect(mail), self.page))
        if len(ahead) < len(self.page) and _overtakes(suspect := self.page[len(ahead)], ahead):
            self.page = deque([suspect] if self._may_run_alone(suspect) else [])
        else:
            self.page = ahead
        self._flagged = {mail.sequence: mail for mail in self.page if is_watched(mail)}
        for mail in self._flagged.values():
            set_flag(mail, True)
        self._rewrite(list(self._flagged.values()))
        await self._grain.gate.drained()

    def _is_suspect(self, mail: StoredMail) -> bool:
        deaths = deaths_of(mail)
        return deaths > 0 and is_watched(mail) and self._policy(mail).runs_alone(deaths)

    def _may_run_alone(self, mail: StoredMail) -> bool:
        grain, policy, deaths = self._grain, self._policy(mail), deaths_of(mail)
        if policy.has_killed_too_often(mail.failures, deaths) and self._blames_deaths():
            self._park_killer(mail, deaths + 1)
            return False
        floor = grain.kind.registry.scheduler.floor
        self.wants_floor = not floor.take((grain.kind, grain.id), policy.time_alone(deaths))
        return not self.wants_floor

    def _policy(self, mail: StoredMail) -> RetryPolicy:
        method = "?"
        with suppress(SchemaError):
            method = MailBody.unpack(mail.body).method
        return retry_policy(self._grain.spec, method)

    def _blames_deaths(self) -> bool:
        return ProcessKilled not in self._grain.kind.registry.scheduler.excused

    def _is_out_of_lives(self, task: StoredMail) -> bool:
        spent = task.deaths and self._policy(task).pause_after(task.failures + task.deaths) is None
        return bool(spent) and self._blames_deaths()

    def _park_killer(self, mail: StoredMail, deaths: int) -> None:
        error = ProcessKilled(
            f"the process died {deaths} times while this message was being handled"
        )
        self._park(replace(mail, failures=mail.failures + deaths, deaths=0), error)

    def _park(self, mail: StoredMail, error: BaseException) -> None:
        grain = self._grain
        change = Change(grain.kind.name, grain.id)
        park(grain, change, mail, error)
        grain.write(change)

    def _read_again_later(self, mail: StoredMail, error: BaseException) -> None:
        """The fault is the process's, as when it has no descriptor left to open a time zone."""
        grain = self._grain
        grain.runtime.log.error("a message to %s is put off: %s", grain.subject, error)
        if is_watched(mail):
            set_flag(mail, False)
        self._rewrite([replace(mail, due=current_calendar() + _WAIT_TO_READ_AGAIN)])
        self.drop_stream(mail.stream)

    async def _deliver_next(self) -> None:
        grain, mail, now = self._grain, self.page.popleft(), trio.current_time()
        self._began = now if self._began is None else self._began
        flagged = self._flagged.pop(mail.sequence, None)
        grain.reductions -= 1
        try:
            delivery = self._latest = Delivery(grain, mail, self._ref)
        except SchemaError as error:
            (self._read_again_later if is_passing(error) else self._park)(mail, error)
            return
        if grain.marks and (refusal := refusal_of(grain, delivery)) is not None:
            self._park(mail, refusal)
        elif mail.kind != "task" and let_asks_go_first(grain, delivery):
            delivery.spared = True
            self.page.clear()  # the next round begins with this message
        elif key_is_taken(grain, delivery):
            self._rewrite([replace(mail, due=current_calendar() + _WAIT_FOR_KEY)])
        elif grain.must_wait(delivery) and not await self._outlasts_earlier_turns(delivery):
            delivery.spared = True
        elif delivery.once is None or await self._has_a_new_key(delivery):
            await self._run(delivery)
        if flagged is not None and delivery.spared:
            self._flagged[mail.sequence] = mail
        if trio.current_time() - self._began > _LONGEST_ROUND:
            self._end_share_after(mail)

    def _end_share_after(self, mail: StoredMail) -> None:
        """Timed mail leads each page. The rest gets time of its own, or it would never run behind
        a series that is always due."""
        if mail.due == AT_ONCE:
            self.page.clear()
        else:
            timed = _timed_streams(self.page)
            self.page = deque(other for other in self.page if other.stream not in timed)
            self._began = None

    async def _outlasts_earlier_turns(self, delivery: Delivery) -> bool:
        """Wait for the grain's commits so far, and return whether the message is still to run."""
        grain = self._grain
        if delivery.mail.kind == "task":  # it only starts after a commit of its own
            return True
        return await grain.gate.earlier_turns() and not (grain.leaving or delivery.recalled)

    async def _has_a_new_key(self, delivery: Delivery) -> bool:
        """If not, it has been dealt with."""
        grain = self._grain
        stored = await look_up(grain, delivery.once)
        # Whoever stopped or cancelled it meanwhile found nothing to cut short.
        if grain.leaving or delivery.recalled:
            delivery.spared = True
        elif stored is not None:
            repeat(grain, delivery, stored)
        else:
            delivery.once.join(grain)
            return True
        return False

    async def _run(self, delivery: Delivery) -> None:
        grain, mail = self._grain, delivery.mail
        if mail.kind != "task":
            grain.reductions += 1  # `handle` counts it
            await grain.handle(delivery)
        elif self._is_out_of_lives(mail):
            self._park_killer(mail, mail.deaths)
        elif (pause := self._pause_before_restart(mail)) is not None:
            self._rewrite([replace(mail, due=current_calendar() + pause)])
        else:
            begin_task(grain, delivery)

    def _pause_before_restart(self, task: StoredMail) -> float | None:
        """Kept apart in time, a task and a message cannot be blamed for each other's deaths."""
        if task.inherited and task.due == AT_ONCE and task.deaths > _PROMPT_RESTARTS:
            return self._policy(task).pause_after(task.deaths - _PROMPT_RESTARTS)
        floor = self._grain.kind.registry.scheduler.floor
        return _WAIT_FOR_FLOOR if task.deaths and floor.held else None

    def drop_stream(self, stream: bytes) -> None:
        self.page = deque(mail for mail in self.page if mail.stream != stream)

    def recall(self, recall: CancelMail) -> None:
        if self._recalls is not None:
            self._recalls.append(recall)
        if (latest := self._latest) is not None and latest.mail.stream == recall.stream:
            latest.recalled |= recall.uid in (None, latest.mail.uid)
        if recall.uid is None or any(mail.uid == recall.uid for mail in self.page):
            self.drop_stream(recall.stream)

    def put_off(self, pause: float) -> None:
        """The grain cannot come up, which is not the messages' fault: they wait, uncounted."""
        heads = {mail.stream: mail for mail in reversed(self.page)}
        for mail in heads.values():
            mail.due = current_calendar() + pause + _MARGIN
        self._rewrite(list(heads.values()))
        self.close()

    def park_all(self, error: BaseException) -> None:
        for mail in self.page:
            self._flagged.pop(mail.sequence, None)
            self._park(mail, error)
        self.close()


def _timed_streams(rows: Iterable[StoredMail]) -> set[bytes]:
    return {mail.stream for mail in rows if mail.due != AT_ONCE}


def _overtakes(suspect: StoredMail, ahead: Iterable[StoredMail]) -> bool:
    """It does not wait for timed mail that has come since the death, as a series always may."""
    return all(
        mail.due != AT_ONCE and not is_watched(mail) and mail.stream != suspect.stream
        for mail in ahead
    )
