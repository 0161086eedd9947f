"""Collects the durable mail that commits together: a turn's, or that of one call from outside."""

from collections.abc import Iterable
from typing import Any

import trio

from einkorn._core.errors import EinkornError, NotDelivered, OutcomeUnknown, TooLarge
from einkorn.store import CancelMail, Change, GrainAddress, NewMail, StoredMail, StoredReply
from einkorn.supervision import Failure, NodeRuntime

from ..activation._activation import Activation
from ..activation._table import ActivationTable
from ..activation._transaction import CommitParticipant, size_of
from ._parking import Send, cancels, leads_to
from ._scheduler import MailScheduler
from ._signals import CANCEL, read_signal
from ._streams import Sender


class Outbox(CommitParticipant):
    """Adds its sends to a commit, and afterwards tells those who must look in the store."""

    def __init__(self, scheduler: MailScheduler, grain: Activation | None) -> None:
        self._scheduler = scheduler
        self._grain = grain
        self._sends: list[Send] = []
        self._receivers: list[ActivationTable] = []  # the class of each of the sends
        self._claims: dict[tuple[GrainAddress, bytes], StoredReply] = {}
        self._teller: Sender | None = None
        self._has_cancels = False

    def add(
        self, grain_class: ActivationTable, items: list[Send], teller: Sender | None = None
    ) -> None:
        """Take all these sends or none. A tell's `teller` learns when it is on disk."""
        if len(self._sends) + len(items) > (limit := grain_class.runtime.codec.limits.max_items):
            raise TooLarge(f"one turn cannot send more than max_items={limit} messages")
        for item in items:
            self._sends.append(item)
            self._receivers.append(grain_class)
            self._has_cancels |= type(item) is CancelMail
        self._teller = teller or self._teller

    def split_off(self) -> "Outbox | None":
        """Move the sends so far to another outbox, which is to commit before this one."""
        if not self._sends:
            return None
        earlier = Outbox(self._scheduler, self._grain)
        earlier._sends, earlier._receivers = self._sends, self._receivers
        earlier._teller, earlier._has_cancels = self._teller, self._has_cancels
        self._sends, self._receivers, self._has_cancels = [], [], False
        return earlier

    def claims_otherwise(self, claim: StoredReply) -> bool:
        """Tell whether an earlier send here has that idempotency key, with other arguments."""
        return self._claims.get((claim.of, claim.digest), claim).body != claim.body

    def claim_like(self, claim: StoredReply) -> StoredReply | None:
        return self._claims.get((claim.of, claim.digest))

    def add_claim(self, claim: StoredReply) -> None:
        self._claims[claim.of, claim.digest] = claim

    def drop_if_to_the_erased(self) -> None:
        """Have the store drop the reminders and tasks so far that are for the grain itself."""
        for item in self._sends:
            if isinstance(item, NewMail) and item.kind != "tell":
                item.unless_erased = True

    def pending_after(
        self, to: GrainAddress, rows: Iterable[StoredMail | NewMail]
    ) -> list[StoredMail | NewMail]:
        """Return the reminders of a receiver that are pending once this is committed."""
        pending = list(rows)
        own = self._grain is not None and leads_to(to, self._grain)
        for item in self._sends:
            if item.to != to and not (own and self._grain and leads_to(item.to, self._grain)):
                continue
            if isinstance(item, CancelMail):
                pending = [row for row in pending if not cancels(item, row)]
            elif item.kind == "reminder" and not (own and item.unless_erased):
                pending.append(item)
        return pending

    def prepare(self, change: Change | None, result: Any, failure: Failure | None) -> Change | None:
        if failure is not None:
            self._sends, self._receivers, self._has_cancels = [], [], False
            return change
        change = change or (Change() if self._grain is None else self._grain.new_change())
        change.sends = self._sends
        if self._claims:
            change.replies = [*change.replies, *self._claims.values()]
        if self._has_cancels:
            self._scheduler.parking.note_cancels(self._sends)
            self._announce_cancels()  # now, as the next turn begins before this commit is over
        return change

    def after_commit(self, failed: EinkornError | None) -> None:
        """Announce the mail, after a failure too, as the commit may have gone through."""
        latest = None
        for place, item in enumerate(self._sends):
            grain_class = self._receivers[place]
            if grain_class.placement.is_shared and not grain_class.placement.is_here(item.to.key):
                grain_class.placement.announce(item)
            if type(item) is NewMail and item.kind == "task" and failed is None:
                _interrupt_now(grain_class, item)
            if grain_class is not latest and type(item) is NewMail:
                self._scheduler.note_new_mail(latest := grain_class)
                if self._teller is not None:
                    self._teller.note_told(grain_class.runtime, grain_class.spec.first_name)
        if self._has_cancels:
            self._scheduler.parking.forget_cancels(self._sends)
            self._announce_cancels()  # again, for a page that was read in between

    def _announce_cancels(self) -> None:
        """Stop what has been read already. What is still in the store is then read again."""
        for grain_class, item in zip(self._receivers, self._sends, strict=True):
            if isinstance(item, CancelMail):
                receiver = grain_class.find(item.to.key)
                if receiver is None and self._grain and self._grain.grain_class is grain_class:
                    receiver = self._grain  # the key may be an alias of its own
                if receiver is not None:
                    receiver.cancel_mail(item)

    async def commit_alone(
        self, runtime: NodeRuntime, timeout: float, receipt: StoredReply | None
    ) -> None:
        """Commit what no grain's turn has sent. If the receipt is stored already, nothing is."""
        commit = _Commit(runtime, self, timeout)
        await commit.wait_for_room()  # first, as what has been prepared must be settled
        change = self.prepare(None, None, None)
        assert change is not None
        if receipt is not None:
            if change.replies:  # apart, as a key that is claimed must not stop a new tell
                claims = Change(replies=change.replies)
                runtime.committer.submit(object(), claims, size_of(claims), lambda _: None)
            change.replies, change.once = [receipt], True
        await commit.run(change)


def _interrupt_now(grain_class: ActivationTable, mail: NewMail) -> None:
    """Act on a signal to cancel before it is delivered, so that no later call gets ahead of it."""
    uid, signal = read_signal(mail.uid)
    if signal == CANCEL and (grain := grain_class.find(mail.to.key)) and grain.runs:
        grain.runs.interrupt(uid)


async def commit_change(
    runtime: NodeRuntime, change: Change, participant: CommitParticipant, timeout: float
) -> None:
    """Commit a change that belongs to no grain's turn."""
    commit = _Commit(runtime, participant, timeout)
    await commit.wait_for_room()
    await commit.run(change)


class _Commit:
    """Waits for room and then for one change's commit, with one deadline for both."""

    def __init__(
        self, runtime: NodeRuntime, participant: CommitParticipant, timeout: float
    ) -> None:
        self._runtime, self._participant, self._timeout = runtime, participant, timeout
        self._deadline = runtime.now() + timeout
        self._over = trio.Event()
        self._error: EinkornError | None = None

    async def wait_for_room(self) -> None:
        if self._runtime.committer.congested:
            with trio.move_on_at(self._deadline) as wait:
                await self._runtime.committer.wait_for_room()
            if wait.cancelled_caught:
                late = f"the store had no room within {self._timeout:g} s"
                raise NotDelivered(f"nothing was sent: {late}")
        self._runtime.check_readable()

    async def run(self, change: Change) -> None:
        # A timer costs less than a cancel scope.
        self._timer = self._runtime.timers.call_at(self._deadline, self._expire)
        self._runtime.committer.submit(self, change, size_of(change), self._settle)
        await self._over.wait()
        if self._error is not None:
            raise self._error

    def _settle(self, failed: EinkornError | None) -> None:
        self._runtime.timers.cancel(self._timer)
        self._participant.after_commit(failed)
        self._error = failed
        self._over.set()

    def _expire(self) -> None:
        late = f"the store did not commit within {self._timeout:g} s"
        self._error = OutcomeUnknown(f"{late}; it may yet take effect")
        self._over.set()
