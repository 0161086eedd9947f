"""What the cells of one system share. It carries no authority to list or administer."""

import itertools
import math
import threading
from abc import abstractmethod
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import trio

from einkorn._core.codec import Codec
from einkorn._core.drivers import TRIO, Driver
from einkorn._core.errors import ActorGone, EinkornError, SystemClosed
from einkorn._core.failures import leaves, text_of
from einkorn._core.forking import refuse_in_forks
from einkorn._core.log import Log
from einkorn._core.random import unique_id
from einkorn._core.time import Timers

from ..declare._fields import Consumed
from ..declare._spec import Spec
from ..scheduling._deadlines import Deadlines
from ..scheduling._overload import Overload
from ._bus import Bus
from ._message import Message
from ._propagation import context_for_turns
from ._ref import Options, Ref
from ._threads import OwnerLoop, current_loop
from ._trio import check_trio
from ._turn import AttachedHooks, Turn, TurnHooks
from ._workers import Workers

OUTSIDE_REDUCTIONS = 128  # the budget of callers outside any turn


@dataclass(slots=True)
class Counters:
    turns: int = 0
    steps: int = 0  # those between turns, such as loads
    load_failures: int = 0
    failed_tells: int = 0
    reminder_lag: float = 0.0
    transactions: int = 0  # across grains, that have committed
    reruns: int = 0
    transaction_wait: float = 0.0

    def progress(self) -> int:
        return self.turns + self.steps


class Directory(Protocol):
    def lookup(self, cls: type, key: object) -> Ref: ...


class CommitQueue(Protocol):
    """Is as much of the store's committer as the turn loop needs."""

    @property
    def congested(self) -> bool: ...

    @property
    def fenced(self) -> bool: ...

    @property
    def idle(self) -> bool: ...

    def hurry(self) -> None: ...

    async def wait_until_idle(self) -> None: ...

    async def run(self) -> None: ...


class CallerContext:
    """Has what sending needs, which the refs of one system, or of one client, share."""

    def __init__(
        self,
        codec: Codec,
        log: Log,
        call_timeout: float,
        driver: Driver = TRIO,
        loop: OwnerLoop | None = None,  # unless it is trio's present one
    ) -> None:
        self.id = unique_id()
        self.driver = driver
        self.now = driver.clock()
        self.codec = codec
        self.log = log
        self.options = Options(call_timeout)
        self.loop = loop or current_loop()
        self.reductions = OUTSIDE_REDUCTIONS
        self.event_classes: dict[type, type] = {}
        self.successors: dict[Spec, Spec] = {}  # what each reloaded class has become
        self.counters = Counters()
        self.bus = Bus()
        self.hooks: AttachedHooks | None = None
        self.closing = False  # no more calls from outside
        self._ids = itertools.count(1)
        refuse_in_forks(self)

    def new_id(self) -> str:
        return f"{self.id}-{next(self._ids)}"

    @abstractmethod
    def admits(self, sender: Turn | None) -> bool:
        """Return whether that turn, or code outside any, may still send."""

    @abstractmethod
    def check_open(self, sender: Turn | None = None) -> None:
        """Raise `SystemClosed` unless it admits the sender."""

    def tell_dropped(self, error: EinkornError) -> None:
        """Log a tell whose receiver had ended by the time that it was sent."""
        self.counters.failed_tells += 1
        self.log.warning("a tell was dropped: %s", error)

    def check_process(self) -> None:
        """Raise in a forked child, where `refuse_in_forks` has replaced every attribute."""


class Runtime(CallerContext):
    """Has what the cells of one system share: its timers, its workers and its tasks."""

    grains: Directory

    def __init__(
        self,
        codec: Codec,
        committer: CommitQueue,
        log: Log,
        provided: Mapping[Any, object],
        call_timeout: float,
    ) -> None:
        check_trio()
        super().__init__(codec, log, call_timeout)
        codec.on_exit = self.take_exit
        self.committer = committer
        self.context = context_for_turns()
        self.timers = Timers(self.now)
        self.deadlines = Deadlines(self.timers)
        self.workers = Workers(self.start_task)
        self.pace = self.workers.pace
        self.overload = Overload(self.now, self.counters.progress, self.pace, log)
        self.overdue = False  # the shutdown is stopping actors under work that still runs
        self.closed = False  # no more calls at all
        self.broken = False
        self.interruption: BaseException | None = None
        self.interruptible = trio.CancelScope()
        self._nursery: trio.Nursery | None = None
        self._unstarted: list[Callable[[], Awaitable[object]]] = [self.timers.run, committer.run]
        # Cancelling the user's block must end in an orderly shutdown, not in torn turns.
        self._tasks = trio.CancelScope(shield=True)
        self._provided = provided
        self._provisions: dict[Consumed, object] = {}
        self._working = 0
        self._no_work = trio.lowlevel.ParkingLot()
        self.used: set[Spec] = set()
        self.senders: dict[Any, Any] = {}  # of durable mail, by weak references to their cells

    def serve_lookups(self, grains: Directory) -> None:
        """Have `ek.lookup` use this directory, which cannot be made before the runtime is."""
        self.grains = grains

    def attach(self, hooks: TurnHooks) -> None:
        """Let the hooks see turns from now on."""
        self.hooks = AttachedHooks((*(self.hooks.every if self.hooks else ()), hooks))

    def detach(self, hooks: TurnHooks) -> None:
        attached = self.hooks.every if self.hooks else ()
        rest = tuple(other for other in attached if other is not hooks)
        self.hooks = AttachedHooks(rest) if rest else None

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
            self.close(broken=True)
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
        """Keep the system from being quiet until `end_work`."""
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
        """Let a class claim the names of the value classes that it mentions, at its first use."""
        if spec not in self.used:
            self.codec.learn(spec.cls)
            self.used.add(spec)

    def provide_for(
        self, spec: Spec, instance: object, inherited: Mapping[str, object] | None = None
    ) -> None:
        """Set the consumed fields. `inherited`, which its ancestors expose, goes first."""
        for field in spec.consumed:
            if inherited and field.name in inherited:
                value = inherited[field.name]
            else:
                if field not in self._provisions:
                    self._provisions[field] = field.choose(self._provided, spec.namespace)
                value = self._provisions[field]
            object.__setattr__(instance, field.name, value)

    def admits(self, sender: Turn | None) -> bool:
        """Admit, while closing, only the calls of work that was already accepted."""
        if not self.closing:
            return True
        if self.closed or sender is None:
            return False
        a_task = sender.message.ref is not None and sender.task is not None
        return sender.cell.runtime is self and (sender.cell.turn is sender or a_task)

    def check_open(self, sender: Turn | None = None) -> None:
        if not self.admits(sender):
            state = "has shut down" if self.closed else "is shutting down"
            raise SystemClosed(f"the system {state}, so the call was not sent")

    def is_shutdowns_doing(self, error: BaseException) -> bool:
        kinds = (SystemClosed, ActorGone) if self.overdue else SystemClosed
        return self.closing and all(isinstance(leaf, kinds) for leaf in leaves(error))

    def check_readable(self) -> None:
        if self.closed:
            raise SystemClosed("the system has shut down, and its store is closed")

    def interrupt(self, error: BaseException) -> None:
        """End the block of `open_system` with the Ctrl-C or `sys.exit` that a handler met."""
        self.interruption = error
        self.closing = True
        self.interruptible.cancel()

    def begin_shutdown(self) -> None:
        """Take no more calls from outside."""
        self.closing = True

    def note_if_overdue(self) -> None:
        """Note whether work still runs, as the shutdown begins to stop the actors."""
        self.overdue = not self.quiet

    def close(self, *, broken: bool = False) -> None:
        """Take no more calls at all. If it is broken, there will be no orderly shutdown either."""
        self.closing = self.closed = True
        if broken:
            self.broken = True
            self.interruptible.cancel()

    @contextmanager
    def shielded(self, timeout: float = math.inf) -> Iterator[None]:
        """Run a stage of the shutdown, which only its timeout, Ctrl-C or `interrupt` can end."""
        try:
            with trio.move_on_after(timeout, shield=True) as self.interruptible:
                yield
        except KeyboardInterrupt as error:
            self.interruption = error  # whoever presses Ctrl-C now does not want to wait

    def take_interruption(self) -> BaseException | None:
        interruption, self.interruption = self.interruption, None
        return interruption

    def take_exit(self, error: SystemExit) -> None:
        """Interrupt for a sink, a migration or a hook of the codec that has called `sys.exit`.

        The shutdown may well call the same code again, so a second exit does not hurry it.
        """
        if threading.get_ident() != self.loop.thread or self._tasks.cancel_called:
            raise error  # it is in no task of the runtime's
        if self.closing:
            self.interruption = self.interruption or error
        else:
            self.interrupt(error)

    def tell_failed(self, message: Message, error: BaseException) -> None:
        """Log the failure of a tell, of which no caller will hear."""
        self.counters.failed_tells += 1
        name = type(error).__name__
        self.log.warning("a tell to %s ended in %s: %s", message.label, name, text_of(error))
