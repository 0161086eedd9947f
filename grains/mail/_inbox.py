"""Runs one batch of a grain's durable mail: reads a page, runs it, and waits for its commits.

Invariant: a page is read by the grain's own activation, between turns, with nothing of its own
uncommitted, and a row is removed by the commit of the turn that handled it. So no read can see a
row whose removal is on its way, and none is delivered twice. A scheduler that pushed rows into
mailboxes would have to tell such a row from a new one.
"""

import math
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

import trio

from einkorn._core.errors import EinkornError, SchemaError, StoreError
from einkorn._core.failures import is_passing
from einkorn._core.time import current_calendar
from einkorn.store import AT_ONCE, CancelMail, StoredMail
from einkorn.supervision import Message, Ref, Step

from ..activation._activation import Activation
from ..activation._idempotency import look_up, repeat
from ..activation._transaction import CommitParticipant
from ._delivery import Delivery
from ._parking import cancels, postpone, rewrite
from ._poison import PoisonSearch, needs_watching, set_flag
from ._signals import is_signal, is_workflow
from ._tasks import key_is_taken

if TYPE_CHECKING:
    from ._scheduler import MailScheduler

_LONGEST_BATCH = 0.25  # then the rest of the page is read again, behind any reminder that is due
_BYTES_PER_ROW = 2048
_WAIT_FOR_KEY = 1.0
_WAIT_TO_READ_AGAIN = 1.0
_MARGIN = 0.001  # the calendar is coarser than trio's clock, and would round a tiny pause away


class Inbox(CommitParticipant):
    """Gives an activation its stored mail, taking turns with the mailbox."""

    _ref: Ref  # from when the page is read, as the grain knows its name by then

    def __init__(self, scheduler: "MailScheduler", grain: Activation, page_size: int) -> None:
        self.page: deque[StoredMail] = deque()
        self.fetched = False
        self.troubled = False  # the scheduler should not come straight back
        self.was_cut = False
        self._scheduler = scheduler
        self._grain = grain
        self._page_size = page_size
        self._closing = False
        self._goes_first = True
        self._search: PoisonSearch | None = None
        self._cancels: list[CancelMail] | None = None  # that come while the store is being read
        self._latest: Delivery | None = None
        self._ends_at: float | None = None

    def next_step(self) -> Step | None:
        """Return the next step for a grain that is active, or None if its mailbox goes first."""
        if not self.fetched:
            return self.fetch
        if self.page and self._scheduler.stopped:
            # A shutdown answers the asks that it has accepted, so their tells must still run.
            self.page = deque(m for m in self.page if self._grain.held and m.kind == "tell")
        if not self.page:
            self.close()
            return None
        if (mailbox := self._grain.mailbox) and self._goes_first and mailbox.first().follows:
            return None  # the look for that ask's tells does not use up the mailbox's turn
        self._goes_first = not self._goes_first or mailbox is None
        return self._deliver_next if self._goes_first else None

    # Reading the page.

    async def fetch(self) -> None:
        grain = self._grain
        self.fetched = True
        try:
            if grain.gate.uncommitted:
                await grain.gate.drained()
            await self._read_page()
            if needs_watching(self.page):
                self.page = self._poison_search().flag(self.page)
                await grain.gate.drained()
        except StoreError as error:
            grain.runtime.counters.load_failures += grain.gate.broken is None
            grain.runtime.log.error("the mail of %s cannot be read: %s", grain.subject, error)
            self.page.clear()
            self.troubled = True

    async def _read_page(self) -> None:
        now = current_calendar()
        meanwhile: list[CancelMail] = []
        self._cancels = meanwhile
        rows = await self._due_at(now)
        if rows and rows[-1].stream in _timed_streams(rows) and self._fill_a_page(rows):
            seen = {mail.stream for mail in rows}
            with suppress(StoreError):  # damage in the other streams must not hold these up
                rows += [mail for mail in await self._due_at(-math.inf) if mail.stream not in seen]
        self._cancels, self._ref = None, self._grain.ref()
        self.page.extend([mail for mail in rows if mail.kind != "reminder" or mail.due <= now])
        for cancel in meanwhile:
            self.cancel_mail(cancel)

    async def _due_at(self, moment: float) -> list[StoredMail]:
        """Read what is due. At minus infinity, that is what timed streams would crowd out."""
        grain, size = self._grain, self._page_size
        return await self._scheduler.backend.due_mail(
            grain.grain_class.name, grain.id, moment, size, size * _BYTES_PER_ROW
        )

    def _fill_a_page(self, rows: list[StoredMail]) -> bool:
        size = self._page_size
        return len(rows) >= size or sum(len(mail.body) for mail in rows) > size * _BYTES_PER_ROW

    def _poison_search(self) -> PoisonSearch:
        if self._search is None:
            scheduler = self._scheduler
            self._search = PoisonSearch(self._grain, scheduler.isolation, scheduler.parking)
        return self._search

    # Running it.

    async def _deliver_next(self) -> None:
        grain, scheduler, mail = self._grain, self._scheduler, self.page.popleft()
        if self._ends_at is None:
            self._ends_at = trio.current_time() + _LONGEST_BATCH
        is_flagged = self._search is not None and self._search.take(mail)
        grain.reductions -= 1
        if mail.kind == "task" and is_signal(mail.uid):
            await grain.grain_class.registry.workflows.runs_of(grain).take_signal(mail)
            return
        before = self._latest
        try:
            delivery = self._latest = Delivery(
                grain, mail, self._ref, scheduler.parking, scheduler.idempotency_window
            )
        except SchemaError as error:
            self._set_aside_unreadable(mail, error)
            return
        if before is not None and before.mail is mail and before.runs is not None:
            delivery.take_over_from(before)
        if grain.marks and (refusal := grain.refusal_of(delivery)) is not None:
            scheduler.parking.park_now(grain, mail, refusal)
        elif mail.kind == "task":
            await self._start_task(delivery)
        elif scheduler.ask_order.let_asks_go_first(grain, delivery):
            delivery.interrupted = True
            self.page.clear()  # the next batch begins with this message
        elif grain.must_wait(delivery) and not await self._outlasts_earlier_turns(delivery):
            delivery.interrupted = True
        elif delivery.once is None or await self._has_a_new_key(delivery):
            grain.reductions += 1  # `handle` counts it
            await grain.handle(delivery)
        if is_flagged and delivery.interrupted:
            self._poison_search().put_back(mail)
        if self.page and self.page[0] is not mail and trio.current_time() > self._ends_at:
            self._end_share_after(mail)

    def run_again(self, message: Message) -> bool:
        if (delivery := self._latest) is None or message is not delivery:
            return False
        delivery.interrupted = True
        if not delivery.cancelled:
            self.page.appendleft(delivery.mail)
        return True

    def is_at(self, mail: StoredMail) -> bool:
        if (latest := self._latest) is None or latest.mail is not mail or self._closing:
            return False
        return not latest.interrupted or (bool(self.page) and self.page[0] is mail)

    async def _start_task(self, task: Delivery) -> None:
        grain = self._grain
        if is_workflow(grain.spec, task.mail, task.handler.name):
            grain.grain_class.registry.workflows.runs_of(grain).take_row(task)
        elif key_is_taken(grain, task):
            postpone(grain, task.mail, _WAIT_FOR_KEY)
        else:
            is_new = task.once is None or await self._has_a_new_key(task)
            if is_new and not self._poison_search().holds_back(task.mail):
                self._scheduler.tasks.start(grain, task)

    def _set_aside_unreadable(self, mail: StoredMail, error: SchemaError) -> None:
        grain = self._grain
        if not is_passing(error):
            self._scheduler.parking.park_now(grain, mail, error)
            return
        # The fault is the process's, as when it has no descriptor left to open a time zone.
        grain.runtime.log.error("a message to %s is put off: %s", grain.subject, error)
        set_flag(mail, False)
        postpone(grain, mail, _WAIT_TO_READ_AGAIN)
        self.drop_stream(mail.stream)

    async def _outlasts_earlier_turns(self, delivery: Delivery) -> bool:
        """Wait for the grain's commits so far, and return whether the message is still to run."""
        grain = self._grain
        return await grain.gate.earlier_turns() and not (grain.leaving or delivery.cancelled)

    async def _has_a_new_key(self, delivery: Delivery) -> bool:
        """Tell whether a message with an idempotency key is to run. A repeat is answered here."""
        grain = self._grain
        stored = await look_up(grain, delivery.once)
        # Whoever stopped or cancelled it meanwhile found nothing to cut short.
        if grain.leaving or delivery.cancelled:
            delivery.interrupted = True
        elif stored is not None:
            repeat(grain, delivery, stored)
        else:
            delivery.once.join(grain)
            return True
        return False

    def _end_share_after(self, mail: StoredMail) -> None:
        """End the batch, or only its timed mail, which leads each page and may always be due."""
        if mail.due == AT_ONCE:
            self.page.clear()
        else:
            timed = _timed_streams(self.page)
            self.page = deque(other for other in self.page if other.stream not in timed)
            self._ends_at = None

    def drop_stream(self, stream: bytes) -> None:
        self.page = deque(mail for mail in self.page if mail.stream != stream)

    def cancel_mail(self, cancel: CancelMail) -> None:
        """Keep mail that has been read, and then cancelled, from running."""
        if self._cancels is not None:
            self._cancels.append(cancel)
        if self._latest is not None and cancels(cancel, self._latest.mail):
            self._latest.cancelled = True
        if cancel.uid is None or any(mail.uid == cancel.uid for mail in self.page):
            self.drop_stream(cancel.stream)

    # Ending the batch.

    def give_up(self) -> None:
        """Run no more of the page."""
        self.page.clear()
        if self._search is not None:
            self._search.unflag_the_rest()

    def put_off(self, pause: float) -> None:
        """Make the messages wait, with no attempt counted, as the grain cannot be activated."""
        heads = {mail.stream: mail for mail in reversed(self.page)}
        for mail in heads.values():
            mail.due = current_calendar() + pause + _MARGIN
        rewrite(self._grain, heads.values())
        self.close()

    def park_all(self, error: BaseException) -> None:
        for mail in self.page:
            self._poison_search().take(mail)
            self._scheduler.parking.park_now(self._grain, mail, error)
        self.close()

    def close(self) -> None:
        """End the batch, once what it did is on disk."""
        if not self._closing:
            self._closing = self.fetched = True
            self.give_up()
            self._grain.write(None, self)

    def after_commit(self, failed: EinkornError | None) -> None:
        if self._grain.inbox is self:
            self._grain.end_batch(troubled=failed is not None)

    def end(self, troubled: bool) -> None:
        """Tell the scheduler that the grain is done with this batch."""
        wants_lock = self._search is not None and self._search.wants_lock
        grain, troubled = self._grain, troubled or self.troubled
        self._scheduler.end_batch(grain.grain_class, grain.id, troubled, self.was_cut, wants_lock)


def _timed_streams(rows: Iterable[StoredMail]) -> set[bytes]:
    return {mail.stream for mail in rows if mail.due != AT_ONCE}
