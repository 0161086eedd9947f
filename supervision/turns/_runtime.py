"""What the cells of one system share. It carries no authority to list or administer."""

import itertools
import threading
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import trio

from einkorn._core.codec import Codec
from einkorn._core.errors import ActorGone, SystemClosed
from einkorn._core.failures import leaves, text_of
from einkorn._core.forking import refuse_in_forks
from einkorn._core.log import Log
from einkorn._core.random import unique_id
from einkorn._core.time import Timers
from einkorn.store import Committer

from .._bus import Bus
from ..actors._collector import ActorCollector
from ..declare._fields import Consumed
from ..declare._spec import Spec
from ..heap import never_look_into
from ._hooks import Probe
from ._propagation import context_for_turns
from ._ref import Options, Ref
from ._send import OUTSIDE_REDUCTIONS
from ._threads import current_home
from ._trio import check_trio
from ._turn import Turn
from ._workers import Workers


@dataclass(slots=True)
class Counters:
    turns: int = 0
    load_failures: int = 0
    failed_tells: int = 0
    reminder_lag: float = 0.0


class Directory(Protocol):
    def lookup(self, cls: type, key: object) -> Ref: ...


class Runtime:
    # These need the host to be made first, so the system sets them.
    grains: Directory

    def __init__(
        self,
        codec: Codec,
        committer: Committer,
        log: Log,
        provided: Mapping[Any, object],
        call_timeout: float,
    ) -> None:
        check_trio()
        self.id = unique_id()
        self.codec = codec
        codec.on_exit = self.take_exit
        self.committer = committer
        self.log = log
        self.options = Options(call_timeout)
        self.context = context_for_turns()
        self.clock = Timers()
        self.workers = Workers(self.start_task)
        self.counters = Counters()
        self.reductions = OUTSIDE_REDUCTIONS
        self.closing = False  # no more calls from outside
        self.overdue = False  # the shutdown is stopping actors under work that still runs
        self.closed = False  # no more calls at all
        self.broken = False
        self.interruption: BaseException | None = None
        self.interruptible = trio.CancelScope()
        self._nursery: trio.Nursery | None = None
        self._unstarted: list[Callable[[], Awaitable[object]]] = [self.clock.run, committer.run]
        # Cancelling the user's block must end in an orderly shutdown, not in torn turns.
        self._tasks = trio.CancelScope(shield=True)
        self._provided = provided
        self._provisions: dict[Consumed, object] = {}
        self.bus = Bus()
        self.collector: ActorCollector | None = None
        self.probe: Probe | None = None
        self.home = current_home()
        self.event_classes: dict[type, type] = {}
        self.successors: dict[Spec, Spec] = {}  # what each reloaded class has become
        self._working = 0
        self._no_work = trio.lowlevel.ParkingLot()
        self.used: set[Spec] = set()
        self._ids = itertools.count(1)
        refuse_in_forks(self)

    def new_id(self) -> str:
        return f"{self.id}-{next(self._ids)}"

    @trio.lowlevel.enable_ki_protection
    async def run_tasks(self) -> None:
        """Be the parent of all the system's tasks, until `stop_tasks`."""
        try:
            with self._tasks:
                async with trio.open_nursery() as self._nursery:
                    while self._unstarted:
                        self.start_task(self._unstarted.pop())
        except BaseException:
            # A fault of einkorn's own. Nothing is left to do an orderly shutdown with.
            self.broken = self.closing = self.closed = True
            self.interruptible.cancel()
            raise

    def start_task(self, function: Callable[[], Awaitable[object]]) -> None:
        if self._nursery is None:
            self._unstarted.append(function)
        else:
            # A task copies its spawner's context, and would keep that turn alive.
            self.context.make().run(lambda nursery: nursery.start_soon(function), self._nursery)

    def start_work(self, function: Callable[[], Awaitable[object]]) -> None:
        """Start a task that a shutdown waits for."""
        self.begin_work()
        self.start_task(partial(self._work, function))

    @trio.lowlevel.enable_ki_protection
    async def _work(self, function: Callable[[], Awaitable[object]]) -> None:
        await function()
        self.end_work()

    def begin_work(self) -> None:
        """Until `end_work`, the system is not quiet."""
        self._working += 1

    def end_work(self) -> None:
        self._working -= 1
        if self._no_work:
            self._no_work.unpark_all()

    @property
    def quiet(self) -> bool:
        return self.workers.idle and self.committer.idle and not self._working

    async def until_quiet(self) -> None:
        while not self.quiet:
            await self.workers.wait_until_idle()
            await self.committer.wait_until_idle()
            if self._working:
                await self._no_work.park()

    def stop_tasks(self) -> None:
        self.workers.close()
        self._tasks.cancel()

    def use(self, spec: Spec) -> None:
        """From its first use, a class claims the names of the value classes that it mentions."""
        if spec not in self.used:
            self.codec.learn(spec.cls)
            self.used.add(spec)

    def provide_for(
        self, spec: Spec, instance: object, inherited: Mapping[str, object] | None = None
    ) -> None:
        """`inherited` is what the actor's ancestors expose, which goes before `provide`."""
        for field in spec.consumed:
            if inherited and field.name in inherited:
                value = inherited[field.name]
            else:
                if field not in self._provisions:
                    self._provisions[field] = field.choose(self._provided, spec.namespace)
                value = self._provisions[field]
            object.__setattr__(instance, field.name, value)

    def get_collector(self) -> ActorCollector:
        if self.collector is None:
            self.collector = ActorCollector(self)
        return self.collector

    def admits(self, sender: Turn | None) -> bool:
        """While closing, only the calls of work that was already accepted get in."""
        if not self.closing:
            return True
        if self.closed or sender is None:
            return False
        a_task = sender.ref is not None and sender.task is not None
        return sender.cell.runtime is self and (sender.cell.turn is sender or a_task)

    def check_open(self, sender: Turn | None = None) -> None:
        if not self.admits(sender):
            state = "has shut down" if self.closed else "is shutting down"
            raise SystemClosed(f"the system {state}, so the call was not sent")

    def is_shutdowns_doing(self, error: BaseException) -> bool:
        kinds = (SystemClosed, ActorGone) if self.overdue else SystemClosed
        return self.closing and all(isinstance(leaf, kinds) for leaf in leaves(error))

    def check_process(self) -> None:
        """For a path that would not otherwise touch the host. It raises only in a fork."""

    def check_readable(self) -> None:
        if self.closed:
            raise SystemClosed("the system has shut down, and its store is closed")

    def interrupt(self, error: BaseException) -> None:
        """A handler met Ctrl-C or `sys.exit`: end the block of `open_system` with it."""
        self.interruption = error
        self.closing = True
        self.interruptible.cancel()

    def take_exit(self, error: SystemExit) -> None:
        """As `interrupt`, for a sink, a migration or a hook of the codec. The shutdown may well
        call the same code again, so a second exit does not hurry it."""
        if threading.get_ident() != self.home.thread or self._tasks.cancel_called:
            raise error  # it is in no task of the runtime's
        if self.closing:
            self.interruption = self.interruption or error
        else:
            self.interrupt(error)

    def tell_failed(self, turn: Turn, error: BaseException) -> None:
        """No caller will hear of it, so the log must."""
        self.counters.failed_tells += 1
        name = type(error).__name__
        self.log.warning("a tell to %s ended in %s: %s", turn.label, name, text_of(error))


never_look_into(Runtime)
