"""Turns a crash into a tombstone: records it, judges its pattern, logs it and passes it on."""

import inspect
import json
import math
import os
import socket
from collections import deque
from collections.abc import Awaitable, Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import trio

from einkorn._core.errors import EinkornError, SchemaError
from einkorn._core.exits import Exit, Exited, Faulted, Killed, StartupFailed, StopReason
from einkorn._core.failures import ErrorInfo, raise_if_unwinding
from einkorn._core.time import utc_now
from einkorn._core.traceparent import trace_id_of
from einkorn.store import Change, Committer, StoredTombstone
from einkorn.tombstones import (
    HotIndex,
    Override,
    Sighting,
    Sink,
    Tombstone,
    input_digest,
    pack,
    sighting_of,
)

from ..declare._arguments import only_arguments
from ..turns._cell import Cell
from ..turns._message import Message
from ..turns._runtime import Runtime
from ..turns._turn import Turn
from ._describe import describe_message, describe_state, if_readable, stack_of

_MAX_WAITING = 1024


class SinkWriter:
    """Hands stored tombstones to the user's sink, whose failures harm nothing.

    The sink is called on the spot. If it is async, a worker awaits the calls in order.
    """

    def __init__(self, sink: Sink | None) -> None:
        self.appends = 0
        self.failures = 0
        self._sink = sink
        self._waiting: deque[tuple[Runtime, Awaitable[object]]] = deque()
        self._scope = trio.CancelScope()
        self._last_moment = math.inf

    def append(self, runtime: Runtime, tombstone: Tombstone) -> None:
        if self._sink is None:
            return
        if len(self._waiting) >= _MAX_WAITING:
            self._failed(runtime, "it has fallen behind")
            return
        try:
            outcome = self._sink(tombstone)
        except BaseException as error:
            self._raised(runtime, error)
            return
        if not inspect.isawaitable(outcome):
            self.appends += 1
            return
        self._waiting.append((runtime, outcome))
        if len(self._waiting) == 1:
            runtime.workers.schedule(self)

    async def serve(self, scope: trio.CancelScope) -> bool:
        while self._waiting:
            runtime, call = self._waiting[0]
            deadline = min(trio.current_time() + runtime.options.timeout, self._last_moment)
            try:  # outside the scope, which first takes its own cancellation out of a group
                with trio.move_on_at(deadline) as self._scope:
                    await call
                    self.appends += 1
                if self._scope.cancelled_caught:
                    self._failed(runtime, "it took too long")
            except BaseException as error:
                self._raised(runtime, error)
            self._waiting.popleft()
        return False

    def finish_by(self, moment: float) -> None:
        """Wait for no call past that moment, so that a stalled sink holds up no shutdown."""
        self._last_moment = moment
        self._scope.deadline = min(self._scope.deadline, moment)

    def abort(self) -> None:
        self.finish_by(-math.inf)

    def _raised(self, runtime: Runtime, error: BaseException) -> None:
        raise_if_unwinding(error, runtime.take_exit)
        self._failed(runtime, ErrorInfo.of(error))

    def _failed(self, runtime: Runtime, why: object) -> None:
        self.failures += 1
        runtime.log.warning("the tombstone sink failed: %s", why)


class PendingTombstone(NamedTuple):
    """Holds a tombstone that is on its way into the store."""

    runtime: Runtime
    tombstone: Tombstone
    stored: StoredTombstone
    sighting: Sighting
    quarantine: bool


class CrashRecorder:
    """Records the crashes of one node's actors and grains."""

    def __init__(
        self,
        committer: Committer,
        secret: bytes,
        index: HotIndex,
        sink: SinkWriter,
        node: str | None,
    ) -> None:
        self.index = index
        self._node = node or f"{socket.gethostname()}:{os.getpid()}"
        self.override = Override()
        self.report: Callable[[Sighting], object] = lambda _: None  # to the other nodes
        self._committer = committer
        self._secret = secret
        self._sink = sink

    def configure(self, override: Override) -> None:
        """Set quarantine's terms over those of every class."""
        self.override = override

    def prepare(
        self,
        cell: Cell,
        turn: Turn | None,
        exit: Exit,
        recording: bytes | None = None,
        error: ErrorInfo | None = None,
    ) -> PendingTombstone | None:
        """Log a crash, and return its tombstone if the class keeps any. Then call `settled`."""
        error = exit.error if isinstance(exit, Faulted | StartupFailed) else error
        tombstone = self._write(cell, turn, exit, error, replayable=recording is not None)
        what = cell.subject if turn is None else turn.label
        how = f"{tombstone.error_type}: " * bool(tombstone.error_type) + tombstone.error_message
        cell.runtime.log.error("%s crashed: %s", what, how, details=tombstone.traceback)
        if not cell.spec.tombstone.enabled:
            return None
        sighting = sighting_of(tombstone)
        self.index.add(sighting)
        observed = _packable({"message": describe_message(turn), "state": describe_state(cell)})
        stored = StoredTombstone(pack(tombstone, observed), recording)
        quarantine = self._calls_for_quarantine(cell, sighting)
        return PendingTombstone(cell.runtime, tombstone, stored, sighting, quarantine)

    def settled(self, pending: PendingTombstone, failed: EinkornError | None) -> None:
        """Tell the other nodes and the sink of a tombstone, unless its commit failed."""
        if failed is None:
            pending.sighting.sequence = pending.stored.sequence
            self.report(pending.sighting)
            numbered = replace(pending.tombstone, sequence=pending.stored.sequence)
            self._sink.append(pending.runtime, numbered)

    def commit(self, writer: object, pending: PendingTombstone, then: Callable[[], object]) -> None:
        """Store an actor's tombstone. A grain's goes through its own gate."""

        def settle(failed: EinkornError | None) -> None:
            self.settled(pending, failed)
            then()

        change = Change(tombstone=pending.stored)
        self._committer.submit(writer, change, len(pending.stored.record), settle)

    def abort_migration(self, cell: Cell, error: Exception) -> SchemaError:
        """Leave a tombstone for a cell that goes on with its old code, and return the error."""
        info = ErrorInfo.of(error)
        pending = self.prepare(cell, None, Killed(StopReason.migration_aborted), error=info)
        if pending is not None:
            self.commit(cell, pending, lambda: None)
        aborted = SchemaError(f"{cell.subject} keeps its old code, as its migration failed: {info}")
        aborted.__cause__ = error
        return aborted

    def digest(self, cell: Cell, message: Message | None) -> str:
        """Return the hash of the input, by which one crash is told from another."""
        parts = [b"" if message is None else message.handler.name.encode()]
        includes = cell.spec.tombstone.digest_includes
        if "payload" in includes and message is not None:
            parts += (b"payload", *_canonical(cell, only_arguments(if_readable(message.arguments))))
        if "state" in includes:
            parts += (b"state", *_canonical(cell, if_readable(cell.fields)))
        return input_digest(self._secret, parts)

    def _write(
        self, cell: Cell, turn: Turn | None, exit: Exit, error: ErrorInfo | None, replayable: bool
    ) -> Tombstone:
        return Tombstone(
            sequence=0,
            timestamp=utc_now(),
            reason=exit.reason,
            node=self._node,
            subject=cell.subject,
            spec=cell.spec.name,
            method=turn.handler.name if turn else None,
            error_type=error.type if error else None,
            error_message=error.text if error else _describe(exit),
            traceback=error.traceback if error else stack_of(turn),
            code_version=cell.spec.code_version,
            input_digest=self.digest(cell, None if turn is None else turn.message),
            attempts=turn.message.attempt if turn else 1,
            message_id=turn.message.message_id() if turn else None,
            sender=turn.message.sender_name() if turn else None,
            trace_id=trace_id_of(turn.message.trace) if turn else None,
            replayable=replayable,
        )

    def _calls_for_quarantine(self, cell: Cell, sighting: Sighting) -> bool:
        policy, override = cell.spec.tombstone, self.override
        if not (policy.quarantine if override.enabled is None else override.enabled):
            return False
        threshold = override.threshold or policy.deadly_threshold
        window = override.window or policy.retention_window
        return self.index.classify(sighting, threshold, window, sighting.time).deadly


def _canonical(cell: Cell, values: Mapping[str, object]) -> Iterator[bytes]:
    for name in sorted(values):
        yield name.encode(errors="surrogatepass")
        try:
            yield cell.runtime.codec.canonical_1(values[name])
        except EinkornError:  # an actor's live resource
            yield type(values[name]).__name__.encode()


def _describe(exit: Exit) -> str:
    detail = f"code {exit.code}" if isinstance(exit, Exited) else exit.reason
    return f"{type(exit).__name__} ({detail})"


def _packable(observed: dict[str, Any]) -> Any:
    """Turn integers beyond 64 bits into text, since msgpack holds none."""

    def parse_int(digits: str) -> int | str:
        return int(digits) if -(2**63) <= int(digits) < 2**64 else digits

    return json.loads(json.dumps(observed), parse_int=parse_int)
