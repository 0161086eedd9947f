"""Runs a crashed turn again with today's code, in a private system that keeps nothing."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import trio

from einkorn._core.codec import Codec
from einkorn._core.errors import EinkornError, NotProvided, OutcomeUnknown, SchemaError
from einkorn._core.failures import ErrorInfo, leaves
from einkorn.grains import GrainSpec, Recording, grain_spec, read_notice
from einkorn.grains.logs._layout import Head, head_key
from einkorn.grains.operations._replaying import Replaying
from einkorn.grains.shapes import recorded_shape
from einkorn.store import Change, MemoryBackend, PutRecord
from einkorn.supervision import Handler, Message, Propagated

from ._open import open_system
from ._system import System

if TYPE_CHECKING:
    from trio.testing import MockClock

_LONGEST_TURN = 7 * 86400  # virtual seconds, for a class with no turn_timeout


@dataclass(frozen=True)
class Replayed:
    """Says what came of a replay."""

    outcome: Literal["returned", "refused", "crashed", "unfinished"]
    result: Any = None
    error: BaseException | None = None  # the refusal or the crash
    obstacle: str | None = None  # why it could not finish
    fields: dict[str, Any] | None = None  # as the turn left them


def replay_turn(
    cls: type, recording: Recording, *, allow_effects: bool, provide: Mapping[Any, object] | None
) -> Replayed:
    spec = grain_spec(cls, "replay")
    from trio.testing import MockClock  # slow to import, and seldom needed

    clock = None if allow_effects else MockClock(rate=1)
    provide = provide if allow_effects else None
    try:
        return trio.run(_replay, spec, recording, provide, clock, clock=clock)
    except* SystemExit:  # its code must not pass for the verdict
        pass
    return Replayed("unfinished", obstacle="the turn raises SystemExit")


async def _replay(
    spec: GrainSpec,
    recording: Recording,
    provide: Mapping[Any, object] | None,
    clock: "MockClock | None",
) -> Replayed:
    store: Any = MemoryBackend()
    before = Change(
        spec.name, recording.id, recording.name, False, recording.version, recording.slots
    )
    fields = [name for name in recording.slots if "/" not in name]
    if recording.logs is not None:
        before.records = [PutRecord(head_key(recording.id), recording.logs)]
        fields += Head.unpack(recording.logs).spans
    await store.commit([before])
    shape = recorded_shape(spec, recording.version, fields, recording.context.get("renames"))
    if shape.problems and recording.method in spec.members:
        return Replayed("unfinished", obstacle=f"the state no longer fits: {shape.problems[0]}")
    await store.put_shape(spec.name, shape.data, None)
    recording = replace(recording, excerpts=shape.names.from_store(recording.excerpts))
    options: dict[str, Any] = {"classes": [spec.cls], "provide": provide, "shutdown_timeout": 0}
    options |= asdict(recording.limits)
    try:
        async with open_system(store, **options) as system, trio.open_nursery() as nursery:
            if clock is not None:
                nursery.start_soon(_skip_sleeps, clock)
            replayed = await _run(system, spec, recording, allow_effects=clock is None)
            nursery.cancel_scope.cancel()
    except Exception as error:  # as a resource opens, is used or closes
        if provide is None:
            raise
        failure = ErrorInfo.of(next(leaves(error)))
        return Replayed("unfinished", obstacle=f"`provide` failed with {failure}")
    return replayed


async def _skip_sleeps(clock: "MockClock") -> None:
    """Jump the clock as an autojumping one does, but not while the turn waits for a thread."""
    from trio.testing import wait_all_tasks_blocked

    while True:
        await wait_all_tasks_blocked(0.01)
        ahead = trio.lowlevel.current_statistics().seconds_to_next_deadline
        threads = trio.to_thread.current_default_thread_limiter().borrowed_tokens
        if 0 < ahead < math.inf and not threads:
            clock.jump(ahead)


async def _run(
    system: System, spec: GrainSpec, recording: Recording, allow_effects: bool
) -> Replayed:
    system._runtime.log.mute()
    system._registry.scheduler.stop()
    grain_class, _ = system._registry.use(spec.cls, "replay")
    try:
        message = _recorded_message(system._runtime.codec, spec, recording)
    except (EinkornError, LookupError, TypeError) as error:
        return Replayed("unfinished", obstacle=f"the message no longer fits: {error}")
    grain_class.add(grain := Replaying(grain_class, recording, allow_effects))
    message.ref, message.awaited = grain_class.ref(recording.id), True
    grain.admit(message)
    await message.wait(_LONGEST_TURN)
    grain.detach_failed_instance()
    return _verdict(grain, message)


def _recorded_message(codec: Codec, spec: GrainSpec, recording: Recording) -> Message:
    hooks = {hook.name: hook for _, hook in spec.idle_hooks} | spec.hooks
    if recording.method in ("on_activate", "reconstruct"):
        message = Message(Handler(recording.method, _nothing, spec, suspends=False), (), {})
    elif recording.method in spec.methods:
        method = spec.methods[recording.method]
        arguments = {name: codec.decode(data) for name, data in recording.arguments.items()}
        message = Message(method, *method.place_arguments(arguments))
    elif recording.method == "on_parked" and recording.method in hooks:
        notice = {name: codec.decode(data) for name, data in recording.arguments.items()}
        message = Message(hooks[recording.method], read_notice(codec, notice), {})
    elif recording.method in hooks:
        message = Message(hooks[recording.method], (), {})
    else:
        raise LookupError(f"{spec.name} has no method {recording.method}")
    message.id, message.attempt = recording.context["id"], recording.context["attempt"]
    message.missed, message.due = recording.context["missed"], recording.context.get("due")
    message.propagated = Propagated.read(codec, recording.propagated)
    return message


async def _nothing(instance: object) -> None:
    """Do nothing: getting this far means that the grain has activated."""


def _verdict(grain: Replaying, message: Message) -> Replayed:
    if grain.obstacle is not None:
        return Replayed("unfinished", obstacle=grain.obstacle)
    if message.error is None:
        return Replayed("returned", message.result, fields=dict(grain.fields()))
    never_ran = grain.failure is None and isinstance(message.error, SchemaError | OutcomeUnknown)
    if never_ran or isinstance(message.error, NotProvided):
        return Replayed("unfinished", obstacle=str(message.error))
    if grain.crashes:
        return Replayed("crashed", error=grain.failure.error if grain.failure else message.error)
    return Replayed("refused", error=message.error, fields=dict(grain.fields()))
