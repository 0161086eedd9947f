"""Idempotency keys: a call's reply commits with its turn, and a repeat gets that instead.

A tell claims its key as it is sent. Two that conflict and are sent at the same moment are both
accepted, and the second is refused on delivery.
"""

import hashlib
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from einkorn._core.codec import Codec, Encoded, Place
from einkorn._core.errors import EinkornError, KeyReused, NotSendable, SchemaError
from einkorn._core.portable import pack_error, unpack_error
from einkorn._core.rows import pack_fields, unpack_shaped
from einkorn._core.time import current_calendar
from einkorn.store import Change, GrainAddress, StoredReply
from einkorn.supervision import QUEUED, Failure, Message, Method, Step, fingerprint_arguments

from .._keys import Key, digest_of
from ..declare._retry import retries_in
from ._transaction import CommitParticipant, Transaction

if TYPE_CHECKING:
    from ._activation import Activation
    from ._table import ActivationTable

_FORMAT_1_BYTES = 16  # of a fingerprint; today's are longer
_ERASED = b"erased"  # as a fingerprint
ERASED_REPLY = pack_fields([_ERASED])  # says only that a call has run
_UNTIL_RELEASED = 100 * 365 * 86_400.0

# Goes before the key of a workflow's call, whose reply stays until the workflow replaces it.
KEPT = "\0kept "


def digest_end(id: int) -> bytes:
    """Return how a grain's digests end under the id 0, for an erasure to find them by."""
    return ((id ^ id >> 32) & 0xFFFFFFFF).to_bytes(4)


def reply_digest(method: str, key: str, tick: int = 0) -> bytes:
    return digest_of(f"tick {tick}" if tick else "outcome", method, key)


class IdempotencyCheck(CommitParticipant):
    """Checks a call's key before its turn, and commits the reply under that key."""

    # Takes the steps that run the user's code, for a call that may have ended its last host.
    guard: "Callable[[Activation, Step], Awaitable[None]] | None" = None
    call_id: "IdempotencyCheck | None" = None
    skip_if_no_effect = False  # as for the id of a call that is sent for the first time
    _tick = 0
    _grain: "Activation"  # once it has joined a turn
    _uncommitted = b""  # the digest of its reply, while that is on its way to the disk
    _body: bytes | None = None  # of its reply, if that was fixed before the commit

    def __init__(self, key: str, message: Message, window: float, *, tick: int = 0) -> None:
        assert message.ref is not None
        if key.startswith(KEPT):
            key, window = key.removeprefix(KEPT), _UNTIL_RELEASED
        self.key, self.window, self._message, self._tick = key, window, message, tick
        # Named anew, as a stored message may have the names that format 1 gave its arguments.
        arguments = Message.arguments(message)
        self.fingerprint = fingerprint_arguments(message.ref._runtime.codec, arguments)

    @cached_property
    def digest(self) -> bytes:
        """Return the key of its stored reply."""
        return reply_digest(self._message.handler.name, self.key, self._tick)

    def place_in(self, grain: "Activation") -> tuple[int, bytes]:
        """Return the id and the digest under which the grain's class stores the reply."""
        return grain.id, self.digest

    def also_check(self, call_id: "IdempotencyCheck") -> None:
        """Add the id of a call from another process, which remembers a crash as no key does."""
        self.call_id, self.guard = call_id, call_id.guard

    def matches(self, stored: bytes) -> bool:
        """Return whether a stored fingerprint is that of this call, which has not begun."""
        if len(stored) != _FORMAT_1_BYTES or not self.fingerprint:
            return stored in (self.fingerprint, _ERASED)
        message = self._message
        assert message.ref is not None and isinstance(message.handler, Method)
        named = message.handler.takes.name_as_format_1(message.args, message.kwargs)
        try:
            arguments = message.ref._runtime.codec.canonical_1(named)
        except NotSendable:  # format 1 could not hold such a value
            return False
        return stored == hashlib.blake2b(arguments, digest_size=_FORMAT_1_BYTES).digest()

    @property
    def claim(self) -> bytes:
        return digest_of("claim", self.digest.hex())

    def is_surely_new(self) -> bool:
        """Return whether there is no need to look in the store."""
        return False

    def joins_at_once(self, grain: "Activation") -> bool:
        """Join a call that is about to run in its caller's stack, if that takes no look."""
        return False

    def reused(self) -> KeyReused:
        call = f"{self._message.handler.name} on {self._message.ref!r}"
        return KeyReused(f"the key {self.key!r} was used for {call} with other arguments")

    def erased(self) -> EinkornError:
        call = f"{self._message.handler.name} on {self._message.ref!r}"
        return KeyReused(f"the key {self.key!r} was used for {call} before the grain was erased")

    def join(self, grain: "Activation") -> None:
        """Have the reply of a new call stored with its turn."""
        self._grain, message = grain, self._message
        message.participants += (self,)
        if message.id is None:
            unique = hashlib.blake2b(key=grain.grain_class.registry.backend.secret, digest_size=16)
            unique.update(self.digest + f"{grain.spec.first_name}/{grain.id}".encode())
            message.id = unique.hexdigest()
        if self.call_id is not None:
            self.call_id.join(grain)

    def _remembers(self, failure: Failure) -> bool:
        return failure.refused and not retries_in(failure.error)

    def fix_reply(self, result: Any, failure: Failure | None) -> bytes | None:
        """Settle now what a later `prepare` stores, and return that, if it is anything."""
        if failure is None or self._remembers(failure):
            self._body = self._pack_reply(result, failure)
        return self._body

    def _pack_reply(self, result: Any, failure: Failure | None) -> bytes:
        if type(result) is Encoded:
            return pack_fields((self.fingerprint, result, None))
        codec = self._grain.runtime.codec
        return pack_fields((self.fingerprint, *_outcome(codec, result, failure)))

    def prepare(self, change: Change | None, result: Any, failure: Failure | None) -> Change | None:
        grain = self._grain
        if failure is not None and not self._remembers(failure):
            return change
        may_skip = change is None and self.skip_if_no_effect
        if may_skip and (grain.transaction is None or not grain.transaction.reaches_others):
            return change
        body = self._body or self._pack_reply(result, failure)
        id, digest = self.place_in(grain)
        if grain.uncommitted_replies is None:
            grain.uncommitted_replies = {}
        grain.uncommitted_replies[digest], self._uncommitted = body, digest
        change, now = change or grain.new_change(), current_calendar()
        of = GrainAddress(grain.grain_class.name, id)
        reply = StoredReply(of, digest, body, now, now + self.window)
        change.replies = [*change.replies, reply]
        return change

    def after_commit(self, failed: EinkornError | None) -> None:
        # After an attempt that left none, the reply there is a later one's, not yet on disk.
        if self._uncommitted and self._grain.uncommitted_replies:
            self._grain.uncommitted_replies.pop(self._uncommitted, None)
        self._message.once = None


def _outcome(codec: Codec, result: Any, failure: Failure | None) -> tuple[bytes | None, object]:
    """Return the result and the refusal as they are stored."""
    try:
        if failure is not None:
            return None, pack_error(codec, failure.error)
        return codec.encode(result), None
    except EinkornError:  # only a tell's result has not been checked, and nobody gets that
        return codec.encode(None), None


async def run_once(grain: "Activation", message: Message) -> None:
    """Run a message that has a key, or repeat its reply. No other turn comes in between."""
    once = message.once
    stored = await find_reply(grain, once)
    if stored is None and once.call_id is not None:
        stored = await look_up(grain, once.call_id)
    if message.stage != QUEUED or grain.leaving:
        return
    if stored is not None:
        grain.take(message)
        grain.reductions -= 1
        repeat(grain, message, stored)
    elif once.guard is None:
        await _run(grain, message)
    else:
        await once.guard(grain, partial(_run, grain, message))


def _run(grain: "Activation", message: Message) -> Awaitable[None]:
    grain.take(message)
    message.once.join(grain)
    return grain.handle(message)


async def find_reply(grain: "Activation", once: IdempotencyCheck) -> bytes | EinkornError | None:
    """Return what an ask with that key gets in place of a turn, or the store's error."""
    return await look_up(grain, once) or await _rival_claim(grain, once)


async def look_up(grain: "Activation", once: IdempotencyCheck) -> bytes | EinkornError | None:
    id, digest = once.place_in(grain)
    if body := (grain.uncommitted_replies or {}).get(digest):
        return body
    return None if once.is_surely_new() else await _read(grain, id, digest)


async def _rival_claim(grain: "Activation", once: IdempotencyCheck) -> bytes | EinkornError | None:
    """Return the claim of a tell with this key and other arguments, which is yet to run."""
    claim = None if once.skip_if_no_effect else await _read(grain, grain.id, once.claim)
    with suppress(SchemaError):  # `repeat` reports the damage
        if isinstance(claim, bytes) and once.matches(_read_reply(claim)[0]):
            return None
    return claim


async def _read(grain: "Activation", id: int, digest: bytes) -> bytes | EinkornError | None:
    backend, name = grain.grain_class.registry.backend, grain.grain_class.name
    try:
        return await backend.stored_reply(name, id, digest, current_calendar())
    except EinkornError as error:
        grain.runtime.counters.load_failures += 1
        return error


def repeat(grain: "Activation", message: Message, stored: bytes | EinkornError) -> None:
    """Answer as the first time. It passes the gate, as that turn may not be on disk yet."""
    if isinstance(stored, EinkornError):
        grain.answer_unrun(message, Failure(stored, crashed=False, cut=True))
        return
    try:
        result = stored_outcome(grain, message, stored)
    except Exception as error:
        grain.answer_unrun(message, Failure(error, crashed=False))
    else:
        Transaction(grain, message).repeat(result, len(stored))


def stored_outcome(grain: "Activation", message: Message, stored: bytes) -> Any:
    """Return the result of a stored reply, or raise its refusal."""
    fingerprint, result, refusal = _read_reply(stored)
    if not message.once.matches(fingerprint):
        raise message.once.reused()
    if fingerprint == _ERASED and not message.one_way:
        raise message.once.erased()
    if refusal is not None:
        raise unpack_error(grain.runtime.codec, refusal)
    place = Place(grain.spec.cls, message.handler.name)
    return None if message.one_way else grain.runtime.codec.decode(result, place=place)


def _read_reply(body: bytes) -> list[Any]:
    """Read the fingerprint, the result and the refusal. A claim has only the first."""
    try:
        found = unpack_shaped(body, tuple[bytes, bytes | None, object] | tuple[bytes])
    except ValueError as error:
        raise SchemaError(f"the stored outcome of an earlier call is damaged: {error}") from error
    return [*found, None, None][:3]


async def claim_run(grain: "Activation", once: IdempotencyCheck, uid: str) -> str | StoredReply:
    """Return the id of the run that has this key, or else the claim that gives it to a new one."""
    name, now = grain.grain_class.name, current_calendar()
    if body := await grain.grain_class.backend.stored_reply(name, grain.id, once.claim, now):
        return run_in_claim(once, body)
    body = pack_fields([once.fingerprint, uid.encode(), None])
    return StoredReply(GrainAddress(name, grain.id), once.claim, body, now, now + once.window)


def run_in_claim(once: IdempotencyCheck, body: bytes) -> str:
    fingerprint, uid, _ = _read_reply(body)
    if uid is None or not once.matches(fingerprint):
        raise once.reused()
    return str(uid.decode())


async def claim_key(
    grain_class: "ActivationTable", key: Key, once: IdempotencyCheck
) -> StoredReply | None:
    """Claim a tell's key as it is sent, since its sender will not hear of a misuse later."""
    id = key if isinstance(key, int) else (await grain_class.find_id(key))[0]
    claim, now = once.claim, current_calendar()
    for digest in (claim, once.digest):
        body = await grain_class.registry.backend.stored_reply(grain_class.name, id, digest, now)
        if body is not None:
            if not once.matches(_read_reply(body)[0]):
                raise once.reused()
            return None  # a repeat does not prolong the key's life
    body = pack_fields([once.fingerprint])
    return StoredReply(GrainAddress(grain_class.name, key), claim, body, now, now + once.window)
