"""Sets mail aside: for a while, or parked until someone retries or drops it."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

from einkorn._core.codec import Codec, Limits
from einkorn._core.errors import EinkornError, SchemaError, TooLarge
from einkorn._core.failures import ErrorInfo
from einkorn._core.portable import pack_error, unpack_error
from einkorn._core.rows import Number, has_shape, is_moment, pack_fields, unpack_shaped
from einkorn._core.time import current_calendar
from einkorn.store import Backend, CancelMail, Change, GrainAddress, NewMail, Parked, StoredMail
from einkorn.supervision import Propagated, only_arguments

from .._keys import digest_of
from ..activation._activation import Activation
from ._body import MailBody
from ._signals import is_workflow

Send = NewMail | CancelMail

NOTICE = "on_parked"
_NOTED_ROW = tuple[int, str, str, bytes, int, bytes]


@dataclass(frozen=True, slots=True)
class ParkedMessage:
    """Describes a durable message that has given up."""

    sequence: int
    timestamp: datetime
    subject: str
    kind: str  # "tell", "reminder" or "task"
    method: str
    message_id: str
    sender: str | None
    attempts: int
    error_type: str
    error_message: str
    arguments: dict[str, Any] = field(default_factory=dict, repr=False)  # by parameter name


def describe_parked(parked: Parked, decode: Any) -> ParkedMessage:
    """Describe a parked row. If `decode` is None or cannot read the arguments, it has none."""
    mail = parked.mail
    when, subject, error_type, text = _read_reason(parked)
    method, sender, id = "?", None, mail.uid
    arguments: dict[str, Any] = {}
    with suppress(EinkornError):
        body = MailBody.unpack(mail.body)
        method, sender, id = body.method, body.sender, body.of_this_tick(mail.uid)
        arguments = {} if decode is None else decode(body.arguments)
        arguments = only_arguments(arguments) if type(arguments) is dict else arguments
    timestamp = datetime.fromtimestamp(when, UTC)
    head = (mail.sequence, timestamp, subject, mail.kind, method, id, sender, mail.failures)
    return ParkedMessage(*head, error_type, text, arguments)


def _read_reason(parked: Parked) -> list[Any]:
    """Read why it was parked. Damage must not keep any message from being listed and retried."""
    with suppress(ValueError):
        reason: list[Any] = unpack_shaped(parked.reason, tuple[Number, str, str, str])
        if is_moment(reason[0]):
            return reason
    subject = f"{parked.mail.type}/{parked.mail.id}"
    return [0, subject, SchemaError.__name__, "the record of why it was parked is damaged"]


class Parking:
    """Parks the messages of one system."""

    def __init__(self) -> None:
        self.injected: tuple[type[Exception], ...] = ()  # a simulator's faults, which park nothing
        self._committing: dict[int, list[Send]] = {}  # sends with cancels, by id

    def never_park(self, injected: tuple[type[Exception], ...]) -> None:
        self.injected = injected

    def note_cancels(self, sends: list[Send]) -> None:
        """Note that the cancels among these sends are on their way to the disk."""
        self._committing[id(sends)] = sends

    def forget_cancels(self, sends: list[Send]) -> None:
        del self._committing[id(sends)]

    def _is_cancelled(self, grain: Activation, mail: StoredMail) -> bool:
        return any(
            isinstance(item, CancelMail) and cancels(item, mail) and leads_to(item.to, grain)
            for sends in self._committing.values()
            for item in sends
        )

    def park_now(self, grain: Activation, mail: StoredMail, error: BaseException) -> None:
        """Park a message that has had no turn, in a commit of its own."""
        change = Change(grain.grain_class.name, grain.id)
        self.park(grain, change, mail, error)
        grain.write(change)

    def park(
        self, grain: Activation, change: Change, mail: StoredMail, error: BaseException
    ) -> None:
        """Add to the change: the parking, the grain's notice of it, and a reminder's next tick."""
        if self._is_cancelled(grain, mail):
            return  # the cancel commits first, and the next tick would bring the series back
        info, now = ErrorInfo.of(error), current_calendar()
        here, sends = GrainAddress(grain.grain_class.name, grain.id), []
        try:
            body = MailBody.unpack(mail.body)
        except SchemaError:
            body = MailBody("?", b"", grain.id, None, now)
        if (schedule := body.schedule) is not None and body.period is not None:
            # Only this tick is parked, as a reminder of its own; the series goes on.
            _, tick = schedule.after(body.tick, now)
            series, due = replace(body, tick=tick).pack(), schedule.due(tick)
            sends.append(NewMail(here, mail.stream, mail.uid, "reminder", series, due))
            alone = replace(body, first=schedule.due(body.tick), period=None, name=None)
            mail = replace(mail, body=alone.pack())
        parked = Parked(mail, _reason(grain, info))
        sends += _notices(grain, parked, error, body)
        if is_workflow(grain.spec, mail, body.method):
            grain.grain_class.registry.workflows.note_parked(grain, change, mail, error)
        change.park, change.sends = (*change.park, parked), (*change.sends, *sends)
        template = "a message to %s.%s is parked: %s"
        grain.runtime.log.error(template, grain.subject, body.method, info)

    def give_up(
        self, grain: Activation, change: Change, mail: StoredMail, error: BaseException
    ) -> None:
        """Add to the change the end of a workflow that no retry could help, and the notice."""
        parked = Parked(mail, _reason(grain, ErrorInfo.of(error)))
        change.consume = (mail,)
        change.sends = _notices(grain, parked, error, MailBody.unpack(mail.body))


def _reason(grain: Activation, info: ErrorInfo) -> bytes:
    return pack_fields([current_calendar(), grain.subject, info.type, info.text])


def rewrite(grain: Activation, rows: Collection[StoredMail]) -> None:
    """Store these rows as they are now."""
    if rows:
        copies = [replace(mail) for mail in rows]  # a thread may write them after they change
        grain.write(Change(grain.grain_class.name, grain.id, rewrite=copies))


def postpone(grain: Activation, mail: StoredMail, seconds: float) -> None:
    rewrite(grain, [replace(mail, due=current_calendar() + seconds)])


def cancels(cancel: CancelMail, row: StoredMail | NewMail) -> bool:
    return cancel.stream == row.stream and cancel.uid in (None, row.uid)


def leads_to(address: GrainAddress, grain: Activation) -> bool:
    keys = (grain.key, grain.own_key, *grain.aliases)
    return address.type == grain.grain_class.name and address.key in keys


async def find_parked(backend: Backend, sequences: Iterable[int]) -> list[Parked]:
    """Return the parked rows with these numbers that are still there."""
    found = []
    for number in sorted(n for n in sequences if n < 2**63):
        page = await backend.parked(number - 1, 1)
        found += [parked for parked in page if parked.mail.sequence == number]
    return found


def _notices(
    grain: Activation, parked: Parked, error: BaseException, cause: MailBody
) -> list[NewMail]:
    """Make any call of `on_parked`, as durable mail, so that no crash comes between the two."""
    if NOTICE not in grain.spec.hooks or grain.marks.refusal_of_all() or cause.method == NOTICE:
        return []
    mail, here = parked.mail, GrainAddress(grain.grain_class.name, grain.id)
    row = [mail.sequence, mail.uid, mail.kind, mail.body, mail.failures, parked.reason]
    # Wrapped whole, so that a message at the size limit can still be reported.
    packed = Codec(_ROOMY).encode({"parked": row, "error": pack_error(grain.runtime.codec, error)})
    body = MailBody(NOTICE, packed, grain.own_key, None, current_calendar(), trace=cause.trace)
    with suppress(SchemaError):  # that may be why it was parked
        Propagated.read(grain.runtime.codec, cause.propagated)
        body.propagated = cause.propagated
    uid = grain.runtime.new_id()
    return [NewMail(here, digest_of("uid", uid), uid, "tell", body.pack())]


def notice_arguments(grain: Activation, body: MailBody) -> tuple[ParkedMessage, BaseException]:
    try:
        notice = Codec(_ROOMY).decode(body.arguments)
    except TooLarge as error:
        raise SchemaError(f"the notice of a parked message is damaged: {error}") from error
    return read_notice(grain.runtime.codec, notice)


def read_notice(codec: Codec, notice: Any) -> tuple[ParkedMessage, BaseException]:
    if type(notice) is not dict or not has_shape(notice.get("parked"), _NOTED_ROW):
        raise SchemaError("the notice of a parked message is damaged")
    sequence, uid, kind, data, failures, reason = notice["parked"]
    mail = StoredMail("", 0, b"", sequence, uid, kind, data, 0.0, failures)
    error = unpack_error(codec, notice.get("error"))
    return describe_parked(Parked(mail, reason), codec.decode), error


_ROOMY = Limits(max_bytes=2**31 - 1)
