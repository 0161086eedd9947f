"""Makes one attempt at a stored message, and writes its outcome to the row."""

from dataclasses import replace
from typing import Any

from einkorn._core.codec import Place
from einkorn._core.errors import ActorGone, EinkornError, SchemaError
from einkorn._core.failures import leaves
from einkorn._core.time import current_calendar
from einkorn.store import AT_ONCE, Change, StoredMail
from einkorn.supervision import Cell, Failure, Message, Propagated, Ref

from ..activation._activation import Activation
from ..activation._idempotency import IdempotencyCheck
from ..activation._transaction import CommitParticipant
from ..declare._retry import pause_asked_by, retries_in, retry_policy
from ._body import MailBody
from ._parking import NOTICE, Parking, notice_arguments
from ._poison import deaths_of
from ._streams import cell_stream


class Delivery(Message, CommitParticipant):
    """Makes a message of a row, and commits the row's fate along with its turn."""

    interrupted = False  # it was cut short through no fault of its own, and its row is as it was
    cancelled = False  # a cancel came while it ran

    def __init__(
        self, grain: Activation, mail: StoredMail, ref: Ref, parking: Parking, key_window: float
    ) -> None:
        """Read the row, or raise `SchemaError` if its message no longer fits the class."""
        self.mail, self._parking = mail, parking
        self.body = body = MailBody.unpack(mail.body)
        self.target = self._grain = grain
        if body.method == NOTICE and NOTICE in grain.spec.hooks:
            super().__init__(grain.spec.hooks[NOTICE], notice_arguments(grain, body), {})
        else:
            super().__init__(*_bind(grain, body))
        self.ref, self.one_way, self.participants = ref, True, (self,)
        self.id, self.trace = body.of_this_tick(mail.uid), body.trace
        if body.propagated:
            self.propagated = Propagated(grain.runtime.codec, body.propagated)
        self.attempt = 1 + mail.failures + deaths_of(mail)
        if (schedule := body.schedule) is not None:
            now = current_calendar()
            self.missed, self._next_tick = schedule.after(body.tick, now)
            self.due = schedule.due(body.tick)
            if mail.due != AT_ONCE:  # as it is after `parked.retry`
                grain.runtime.counters.reminder_lag = max(0.0, now - mail.due)
        if body.idempotency_key is not None:
            check = _UnlessRefused if self._parks_if_refused() else IdempotencyCheck
            try:
                self.once = check(body.idempotency_key, self, key_window, tick=body.tick)
            except EinkornError as error:  # today's classes cannot encode its arguments again
                raise _misfit(grain, body, error) from error

    def _parks_if_refused(self) -> bool:
        """Tell whether it is another grain's tell, whose sender has committed and will not hear."""
        grain, mail = self._grain, self.mail
        if mail.kind != "tell" or not self.body.from_grain:
            return False
        is_own = mail.stream == cell_stream(grain.spec.first_name, grain.id)
        return not is_own and retry_policy(grain.spec, self.body.method).on_refusal == "park"

    @property
    def is_to_run(self) -> bool:
        return self._grain.inbox is not None and self._grain.inbox.is_at(self.mail)

    def waited(self, now: float) -> float:
        return current_calendar() - (self.mail.due or self.body.sent)

    def sender_name(self) -> str | None:
        return self.body.sender

    def arguments(self) -> dict[str, Any]:
        return _arguments(self._grain, self.body)

    def answer(self, result: Any, error: BaseException | None) -> None:
        """Only tell the hooks, as nobody waits for it and `prepare` has dealt with any error."""
        self.note_answer(error)

    def prepare(self, change: Change | None, result: Any, failure: Failure | None) -> Change | None:
        grain = self._grain
        if failure is not None and failure.cut and not self._was_stopped(failure):
            self.interrupted = True
            grain.give_up_batch()
            if grain.inbox is not None:
                grain.inbox.was_cut = True
            return change
        change = change or Change(grain.grain_class.name, grain.id)
        if failure is not None and (not failure.refused or retries_in(failure.error)):
            self._try_again_or_park(change, failure.error)
            return change
        if failure is not None:
            grain.runtime.tell_failed(self, failure.error)
            if self._parks_if_refused():
                row = replace(self.mail, failures=self.attempt, deaths=0)
                self._parking.park(grain, change, row, failure.error)
                return change
        if self.body.period is None:
            change.consume = (self.mail,)
        else:
            change.rewrite = (*change.rewrite, _at_tick(self.mail, self.body, self._next_tick))
        return change

    def _was_stopped(self, failure: Failure) -> bool:
        """Tell whether `ek.stop` cut it. Late in a shutdown, a stopped actor raises the same."""
        return isinstance(failure.error, ActorGone) and not self._grain.runtime.overdue

    def is_injected(self, error: BaseException) -> bool:
        return all(isinstance(leaf, self._parking.injected) for leaf in leaves(error))

    def _try_again_or_park(self, change: Change, error: BaseException) -> None:
        grain, mail = self._grain, replace(self.mail, failures=self.attempt, deaths=0)
        policy = retry_policy(grain.spec, self.body.method)
        pause = policy.pause_after(self.attempt)
        if pause is None and self.is_injected(error):
            pause = policy.backoff
        if self.cancelled:
            return  # parking would bring a cancelled series back
        if pause is None:
            self._parking.park(grain, change, mail, error)
            return
        if (after := pause_asked_by(error)) is not None:
            pause = after
        mail.due = current_calendar() + pause
        change.rewrite = (mail,)
        if grain.inbox is not None:
            grain.inbox.drop_stream(mail.stream)


class _UnlessRefused(IdempotencyCheck):
    """Checks the key of a tell that a refusal parks, and that a retry must then run."""

    def _remembers(self, failure: Failure) -> bool:
        return False


def _at_tick(mail: StoredMail, body: MailBody, tick: int) -> StoredMail:
    schedule = body.schedule
    assert schedule is not None
    packed = replace(body, tick=tick).pack()
    return replace(mail, body=packed, due=schedule.due(tick), failures=0, deaths=0)


def _arguments(grain: Cell, body: MailBody) -> dict[str, Any]:
    place = Place(grain.spec.cls, body.method)
    named: dict[str, Any] = grain.runtime.codec.decode(body.arguments, place=place)
    return named


def _bind(grain: Activation, body: MailBody) -> tuple[Any, tuple[Any, ...], dict[str, Any]]:
    try:
        method = grain.spec.methods[body.method]
        return method, *method.place_arguments(_arguments(grain, body))
    except (KeyError, TypeError, EinkornError) as error:
        why = "the class has no such method" if isinstance(error, KeyError) else error
        raise _misfit(grain, body, why) from error


def _misfit(grain: Activation, body: MailBody, why: object) -> SchemaError:
    label = f"{grain.spec.name}.{body.method}"
    return SchemaError(f"the stored message for {label} no longer fits: {why}")
