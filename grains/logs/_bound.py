"""Has the Log of one grain in a system: as its own field, and as it is seen through a ref."""

from abc import abstractmethod
from collections.abc import Awaitable, Callable
from functools import partial
from typing import NoReturn, TypeVar
from zlib import crc32

from einkorn._core.codec import Place
from einkorn._core.drivers import checkpoint
from einkorn._core.errors import SchemaError
from einkorn.supervision import (
    CURRENT,
    CallerContext,
    Ref,
    Turn,
    charge,
    must_be_awaited,
)

from ..activation._activation import Activation
from ..activation._transaction import Transaction, transaction_of
from ..declare._spec import GrainSpec
from ..state._fields import encode_log_entry
from ._follower import Follower, ReadPage
from ._layout import Page, Span, bounds
from ._log import Log, check_offset
from ._serving import PageRequest, read_stored
from ._writing import GrainLogs

T = TypeVar("T")


class _BoundLog(Log[T]):
    """Is the Log of one grain in a system."""

    def __init__(self, runtime: CallerContext, cls: type, field: Log[T], first_name: str) -> None:
        self.keep, self._name = field.keep, field._name
        self._runtime, self._first_name = runtime, first_name
        self._place = Place(cls, field._name)

    @property
    @abstractmethod
    def _label(self) -> str: ...

    @abstractmethod
    async def _entries_in(self, turn: Turn | None, start: int, stop: int | None) -> list[bytes]: ...

    def _follower(self, ref: Ref, read: ReadPage, start: int) -> Follower[T]:
        request = PageRequest(self._first_name, check_offset(start, "start"))
        return Follower(ref, self._label, request, read, self._decode)

    def _decode(self, data: bytes) -> T:
        item: T = self._runtime.codec.decode(data, place=self._place)
        return item

    async def _items(self, start: int, stop: int | None) -> list[T]:
        runtime = self._runtime
        items: list[T] = []
        if not runtime.loop.is_here():
            items += await runtime.loop.run(runtime.codec, self._items, (start, stop), {})
            return items
        await checkpoint()
        if (turn := CURRENT.get()) is not None and turn.workflow:
            entries = await turn.workflow.read(
                f"{self._label}.read",
                (start, stop),
                lambda: self._entries_in(CURRENT.get(), start, stop),
            )
        else:
            entries = await self._entries_in(turn, start, stop)
        for count, data in enumerate(entries, 1):
            items.append(self._decode(data))
            if not count % 1024:
                await checkpoint()
        return items

    async def _collect(self, read: ReadPage, start: int, stop: int | None) -> list[bytes]:
        """Read page after page, up to the end that the first has found."""
        page = await read(PageRequest(self._first_name, start, stop))
        first, last = page.first, bounds((page.start, page.end), start, stop)[1]
        entries = list(page.entries)
        while (following := first + len(entries)) < last:
            if page.is_erased or (page.first < page.start and start < 0):
                return await self._collect(read, start, stop)
            if page.first < page.start:
                raise page.lagged(self._label)
            await checkpoint()
            page = await read(PageRequest(self._first_name, following, last, page.generation))
            entries += page.entries
        return entries

    async def _recorded(
        self, turn: Turn | None, span: object, read: Callable[[], Awaitable[list[bytes]]]
    ) -> list[bytes]:
        """Read entries in such a way that a replay of the turn gets them too."""
        if turn is None or (transaction := transaction_of(turn)) is None:
            return await read()
        call, arguments = f"{self._label}.read", crc32(repr(span).encode())
        entries: list[bytes] = await transaction.grain.look(transaction, call, arguments, read)
        return entries

    def __repr__(self) -> str:
        return f"<log {self._label}>"


class RefLog(_BoundLog[T]):
    """Reads what has committed."""

    def __init__(self, ref: Ref, field: Log[T], first_name: str) -> None:
        super().__init__(ref._runtime, ref._spec.cls, field, first_name)
        self._ref = ref

    @property
    def _label(self) -> str:
        return f"{self._ref._label()}.{self._name}"

    def _refuse(self, what: str) -> NoReturn:
        problem = f"{self._label} can only be read through a ref, so {what} did nothing"
        raise RuntimeError(f"{problem}: use self.{self._name} in a method of its grain")

    def append(self, item: T) -> int:
        self._refuse("append")

    @property
    def end(self) -> int:
        raise RuntimeError(f"the end of {self._label} is for its grain's turn: return it from one")

    def trim(self, before: int) -> None:
        self._refuse("trim")

    async def write(self, item: T) -> None:
        self._refuse("write")

    def follow(self, start: int = 0) -> Follower[T]:
        return self._follower(self._ref, self._page, start)

    async def _page(self, request: PageRequest) -> Page:
        if (turn := CURRENT.get()) is not None and turn.cell.runtime is not self._runtime:
            turn.cell.allow_effect("a read of another system's Log")
        page = await self._ref._read_log(*request)
        try:
            return Page(*page)
        except TypeError as error:
            raise SchemaError(f"a page of {self._label} is malformed: {error}") from error

    async def _entries_in(self, turn: Turn | None, start: int, stop: int | None) -> list[bytes]:
        self._runtime.check_open(turn)
        read = partial(self._collect, self._page, start, stop)
        return await self._recorded(turn, (start, stop), read)


class OwnLog(_BoundLog[T]):
    """Is `self.log`. It knows its grain by id, as an ephemeral field may outlast an activation."""

    def __init__(self, grain: Activation, spec: GrainSpec, field: Log[T]) -> None:
        super().__init__(grain.runtime, spec.cls, field, spec.first_log_names[field._name])
        self._class, self._id, self._key = grain.grain_class, grain.id, grain.own_key
        self._stored = grain.grain_class.slot_names(spec).stored(field._name)

    @property
    def _label(self) -> str:
        return f"{self._class.ref(self._key)._label()}.{self._name}"

    def _logs_of(self, turn: Turn | None) -> GrainLogs:
        grain = turn and turn.cell
        if turn and isinstance(grain, Activation) and turn.is_running() and not turn.is_over:
            is_own = grain.grain_class is self._class and grain.id == self._id
            if is_own and isinstance(grain.logs, GrainLogs):
                return grain.logs
        problem = f"{self._label} is used outside its grain's turns and tasks"
        raise RuntimeError(f"{problem}: read it through a ref")

    def _in_turn(self, *, changes: bool) -> tuple[GrainLogs, Transaction]:
        logs = self._logs_of(turn := CURRENT.get())
        assert turn is not None
        if (transaction := transaction_of(turn)) is None:
            problem = f"only a turn can use append, end and trim of {self._label}"
            raise RuntimeError(f"{problem}: a task has `await self.{self._name}.write(item)`")
        if changes and turn.handler.name == "reconstruct":
            problem = f"reconstruct changed {self._label}"
            raise RuntimeError(f"{problem}, which only a message or on_activate may do")
        return logs, transaction

    def _span(self, logs: GrainLogs, transaction: Transaction) -> Span:
        edit = transaction.log_edit
        return (logs.head_before(transaction) if edit is None else edit.head).span(self._stored)

    def append(self, item: T) -> int:
        logs, transaction = self._in_turn(changes=True)
        data = encode_log_entry(self._runtime.codec, self._name, item)
        return logs.append(transaction, self._stored, data, self.keep)

    @property
    def end(self) -> int:
        return self._span(*self._in_turn(changes=False))[1]

    def trim(self, before: int) -> None:
        logs, transaction = self._in_turn(changes=True)
        start, end = self._span(logs, transaction)
        if min(check_offset(before, "before", least=0), end) > start:
            logs.edit_of(transaction).trim(self._stored, before)

    @must_be_awaited
    async def write(self, item: T) -> None:
        runtime = self._runtime
        if runtime.loop.is_here():
            await self._write(CURRENT.get(), item)
        else:
            await runtime.loop.run(runtime.codec, self.write, (item,), {})

    async def _write(self, turn: Turn | None, item: T) -> None:
        logs = self._logs_of(turn)
        if transaction_of(turn) is not None:
            problem = f"write is for tasks, and a turn's entries of {self._label} commit with it"
            raise RuntimeError(f"{problem}: use self.{self._name}.append(item)")
        data = encode_log_entry(self._runtime.codec, self._name, item)
        if turn is not None and turn.workflow:
            queue = partial(logs.queue, self._stored, data, keep=self.keep)
            await turn.workflow.write(f"{self._label}.write", item, queue)
            return
        if charge(self._runtime, turn):
            await checkpoint()
        await logs.wait_for_room()
        logs.queue(self._stored, data, keep=self.keep)

    def follow(self, start: int = 0) -> Follower[T]:
        read = partial(self._logs_of(CURRENT.get()).server.page, self._id)
        return self._follower(self._class.ref(self._key), read, start)

    async def _page(self, request: PageRequest) -> Page:
        return await read_stored(self._class, self._id, self._stored, request)

    async def _entries_in(self, turn: Turn | None, start: int, stop: int | None) -> list[bytes]:
        logs = self._logs_of(turn)
        if (transaction := transaction_of(turn)) is None:
            await logs.submitted()
            return await self._committed(logs, start, stop)
        span = kept, end = self._span(logs, transaction)
        first, last = bounds(span, start, stop)
        if first >= last:
            return []
        if first < kept:
            raise Page(b"", kept, end, first, []).lagged(self._label)
        own = transaction.log_edit.added.get(self._stored, []) if transaction.log_edit else []
        begin = end - len(own)  # the offset of this turn's first entry
        own = own[max(0, first - begin) : max(0, last - begin)]
        if first >= (last := min(last, begin)):
            return own
        read = partial(self._earlier, logs, transaction, first, last)
        return await self._recorded(turn, (first, last), read) + own

    async def _earlier(
        self, logs: GrainLogs, transaction: Transaction, first: int, last: int
    ) -> list[bytes]:
        """Read entries from before the turn: stored ones, and those of its transaction so far."""
        edits = reversed(list(logs.edits_before(transaction)))
        joined = [data for edit in edits for data in edit.added.get(self._stored, ())]
        begin = logs.head.span(self._stored)[1]
        stored = await self._committed(logs, first, min(last, begin)) if first < begin else []
        return stored + joined[max(0, first - begin) : max(0, last - begin)]

    async def _committed(self, logs: GrainLogs, start: int, stop: int | None) -> list[bytes]:
        if logs.grain.gate.uncommitted:
            await logs.grain.gate.drained()
        return await self._collect(self._page, start, stop)
