"""One round of a grain's durable mail: read a page, run it, wait for its commits.

Invariant: a page is read by the grain's own activation, between turns, with nothing of its own
uncommitted, and a row is removed by the commit of the turn that handled it. So no read can see a
row whose removal is on its way, and none is delivered twice. A postman that pushed rows into
mailboxes would have to tell such a row from a new one.
"""

from collections import deque
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import trio

from einkorn._core.clock import current_calendar
from einkorn._core.errors import EinkornError, SchemaError, StoreError
from einkorn.store import Change, Mail, Recall
from einkorn.supervision import Chore

from ._delivery import Delivery
from ._gate import Rider
from ._letters import Body
from ._marks import refusal_of
from ._once import look_up, repeat
from ._parking import park
from ._retrying import RetryPolicy, retry_policy
from ._tasks import begin_task

if TYPE_CHECKING:
    from ._activation import Activation

_LONGEST_ROUND = 0.25  # then the rest of the page is read again, behind any reminder that is due
_BYTES_PER_ROW = 2048


class ProcessKilled(EinkornError):
    """What a parked message is blamed for, when it left no exception."""


class Inbox(Rider):
    def __init__(self, grain: "Activation", page_size: int) -> None:
        self.page: deque[Mail] = deque()
        self.fetched = False
        self.closing = False
        self.goes_first = True  # it takes turns with the mailbox
        self.troubled = False  # the postman should not come straight back
        self._grain = grain
        self._page_size = page_size
        self._began: float | None = None

    def next_chore(self) -> Chore | None:
        """For a grain that is active."""
        if not self.fetched:
            return self.fetch
        if self.page and self._grain.kind.registry.postman.stopped:
            self.page.clear()
        if not self.page:
            self.close()
            return None
        self.goes_first = not self.goes_first or self._grain.mailbox is None
        return self._deliver_next if self.goes_first else None

    def close(self) -> None:
        """The round is over once what it did is on disk."""
        if not self.closing:
            self.closing = self.fetched = True
            self.page.clear()
            self._grain.gate.hold(None, None, riders=(self,))

    def settled(self, failed: EinkornError | None) -> None:
        if self._grain.inbox is self:
            self._grain.end_round(troubled=failed is not None)

    async def fetch(self) -> None:
        grain = self._grain
        self.fetched = True
        try:
            if grain.gate.uncommitted:
                await grain.gate.drained()
            size, backend = self._page_size, grain.kind.registry.backend
            now = current_calendar()
            rows = await backend.due_mail(
                grain.kind.name, grain.id, now, size, size * _BYTES_PER_ROW
            )
            self.page.extend(rows)
            if any(mail.inherited for mail in rows):
                await self._count_attempts_beforehand()
        except StoreError as error:
            grain.host.counters.load_failures += grain.gate.broken is None
            grain.host.log.error("the mail of %s cannot be read: %s", grain.subject, error)
            self.page.clear()
            self.troubled = True

    async def _count_attempts_beforehand(self) -> None:
        """The last host may have died of one of these, and left no trace of which."""
        grain, rows = self._grain, list(self.page)
        suspects = [self._is_suspect(mail) for mail in rows]
        if suspects[0]:
            rows = rows[:1]
            if self._policy(rows[0]).has_killed_too_often(rows[0].failures, rows[0].deaths):
                self.page.clear()
                self._park_killer(rows[0], rows[0].deaths + 1)
                return
            await grain.kind.registry.postman.take_the_floor(self)
        elif any(suspects):
            rows = rows[: suspects.index(True)]
        rows = [mail for mail in rows if mail in self.page]  # unless recalled meanwhile
        counted = [mail for mail in rows if mail.inherited and mail.kind != "task"]
        for mail in counted:
            mail.deaths += 1
        self.page = deque(rows)
        if counted:
            grain.gate.hold(None, Change(grain.kind.name, grain.id, rewrite=counted))
            await grain.gate.drained()

    def _is_suspect(self, mail: Mail) -> bool:
        return mail.inherited and mail.kind != "task" and self._policy(mail).runs_alone(mail.deaths)

    def _policy(self, mail: Mail) -> RetryPolicy:
        method = "?"
        with suppress(SchemaError):
            method = Body.unpack(mail.body).method
        return retry_policy(self._grain.spec, method)

    def _park_killer(self, mail: Mail, deaths: int) -> None:
        error = ProcessKilled(
            f"the process died {deaths} times while this message was being handled"
        )
        self._park(replace(mail, failures=mail.failures + deaths, deaths=0), error)

    def _park(self, mail: Mail, error: BaseException) -> None:
        grain = self._grain
        change = Change(grain.kind.name, grain.id)
        park(grain, change, mail, error)
        grain.gate.hold(None, change)

    async def _deliver_next(self) -> None:
        grain, mail, now = self._grain, self.page.popleft(), trio.current_time()
        self._began = now if self._began is None else self._began
        grain.reductions -= 1
        try:
            delivery = Delivery(grain, mail)
        except SchemaError as error:
            self._park(mail, error)
            return
        if grain.marks and (refusal := refusal_of(grain, delivery)) is not None:
            self._park(mail, refusal)
        elif (
            delivery.once is not None
            and (stored := await look_up(grain, delivery.once)) is not None
        ):
            repeat(grain, delivery, stored)
        else:
            await self._run(delivery)
        if trio.current_time() - self._began > _LONGEST_ROUND:
            self.page.clear()

    async def _run(self, delivery: Delivery) -> None:
        grain, mail = self._grain, delivery.mail
        if delivery.once is not None:
            delivery.once.join(grain)
        if mail.kind != "task":
            grain.reductions += 1  # `handle` counts it
            await grain.handle(delivery)
        elif mail.deaths and self._policy(mail).pause_after(mail.failures + mail.deaths) is None:
            self._park_killer(mail, mail.deaths)
        else:
            begin_task(grain, delivery)

    def drop_stream(self, stream: bytes) -> None:
        self.page = deque(mail for mail in self.page if mail.stream != stream)

    def recall(self, recall: Recall) -> None:
        if recall.uid is None or any(mail.uid == recall.uid for mail in self.page):
            self.drop_stream(recall.stream)

    def put_off(self, pause: float) -> None:
        """The grain cannot come up, which is not the messages' fault: they wait, uncounted."""
        heads: dict[bytes, Mail] = {}
        for mail in self.page:
            mail.deaths = max(0, mail.deaths - (mail.inherited and mail.kind != "task"))
            heads.setdefault(mail.stream, mail)
        for mail in heads.values():
            mail.due = current_calendar() + pause
        if self.page:
            grain = self._grain
            rows = [m for m in self.page if m.inherited or heads[m.stream] is m]
            grain.gate.hold(None, Change(grain.kind.name, grain.id, rewrite=rows))
        self.close()

    def park_all(self, error: BaseException) -> None:
        for mail in self.page:
            self._park(mail, error)
        self.close()
