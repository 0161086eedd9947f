"""Accepts connections from any trio listener, and serves each in a session.

Invariant: whatever a peer sends or fails to read, it holds a bounded amount of memory, and can
end only its own connection. Only a node's transactions are bounded by that node's running turns.
Asks and subscriptions cost no task; the rarer requests get one each.
"""

import math
from typing import Any

import trio
from trio.lowlevel import enable_ki_protection

from einkorn._core.codec import Encoded
from einkorn._core.errors import OutcomeUnknown
from einkorn._core.failures import ErrorInfo, leaves

from .. import _frames as frames
from .._channel import Greeting, as_refusal
from .._connection import BROKEN, MAX_CONNECTIONS, Connection
from .._frames import Ask, CallFrame, Frame, ProtocolError, Request, Tell, encode_error
from .._requests import REQUESTS
from ._incoming import SHED, Host, IncomingCall, admit_ask, admit_tell, may_be_shed
from ._intake import Intake
from ._reads import HeldSnapshots

MAX_UNREAD_ANSWERS = 64 * 2**20
MAX_UNREAD_EVENTS = 8 * 2**20
_SMALL_ANSWER = 1024  # a whole window of these is within bounds anyway
_CALLS = (Ask, Tell, Request)
_MOVABLE = frozenset([*REQUESTS, "publish"])
_LAST_ANSWERS = 1.0  # how long a shutdown waits for clients to read them
_PAUSE_WHEN_OUT_OF_FILES = 0.1
_CLOCK_PERIOD = 10.0  # between readings, for a caller that is calling
_SPARE_CONNECTIONS = 1024  # past the limit: those of nodes, and those that are being turned away


class Server:
    """Runs a session for each connection that a listener accepts."""

    def __init__(self, host: Host, listener: trio.abc.Listener[Any], greeting: Greeting) -> None:
        self.sessions: dict[Session, None] = {}
        self._host = host
        self._runtime = host.runtime
        self._listener = listener
        self._greeting = greeting
        self._intake = Intake(host.runtime)
        self._room = trio.Semaphore(MAX_CONNECTIONS + _SPARE_CONNECTIONS)

    @enable_ki_protection
    async def run(self) -> None:
        """Accept connections until it is cancelled, with the node's other tasks."""
        async with trio.open_nursery() as nursery, self._listener:
            while True:
                await self._room.acquire()
                try:
                    stream = await self._listener.accept()
                    nursery.start_soon(self._serve, stream, self._room.value < _SPARE_CONNECTIONS)
                except OSError as error:
                    self._room.release()
                    self._runtime.log.warning("a client could not be let in: %s", error)
                    await trio.sleep(_PAUSE_WHEN_OUT_OF_FILES)

    def find_call(self, node: str, number: int) -> IncomingCall | None:
        """Find another node's ask that has not been answered."""
        calls = (one.find_call(number) for one in self.sessions if one.connection.node == node)
        return next(filter(None, calls), None)

    async def finish(self) -> None:
        """Give the answers of a node that has answered everyone time to leave."""
        with trio.move_on_after(_LAST_ANSWERS, shield=True):
            for session in list(self.sessions):
                await session.finish()

    @enable_ki_protection
    async def _serve(self, stream: trio.abc.Stream, is_full: bool) -> None:
        runtime, connection = self._runtime, Connection(stream)
        session = Session(self._host, connection)
        try:
            await connection.shake_hands(self._greeting, answering=True, is_full=is_full)
            self.sessions[session] = None
            self._host.opened(connection)
            await session.run(self._intake)
        except* BROKEN as broken:
            if refusal := as_refusal(next(leaves(broken))):
                runtime.log.warning("a client was disconnected: %s", refusal)
        except* ProtocolError as group:
            runtime.log.warning("a client was disconnected: %s", next(leaves(group)))
        except* Exception as group:
            info = ErrorInfo.of(next(leaves(group)))
            runtime.log.error("serving a client failed: %s", info, details=info.traceback)
        finally:
            self.sessions.pop(session, None)
            self._host.closed(connection)
            self._room.release()
            await connection.aclose()


def _can_move(frame: CallFrame) -> bool:
    """Tell whether a call may be sent back, for its caller to try again."""
    return frame.name in _MOVABLE if isinstance(frame, Request) else frame.origin is None


class Session:
    """Serves the calls and subscriptions of one connection."""

    def __init__(self, host: Host, connection: Connection) -> None:
        self.connection = connection
        self._host = host
        self._runtime = host.runtime
        self._calls: dict[int, CallFrame] = {}
        self._call_bytes = 0
        self._exempt: set[int] = set()  # those of `_calls` that count towards no limit
        self._clock_due = host.runtime.now() + _CLOCK_PERIOD
        self._work: dict[int, IncomingCall | trio.CancelScope] = {}
        self._relays: dict[int, _Relay] = {}
        self._all_answered: trio.lowlevel.ParkingLot | None = None  # once it is finishing

    async def run(self, intake: Intake) -> None:
        async with trio.open_nursery() as self._nursery:
            self._snapshots = HeldSnapshots(self._host.registry, self._nursery)
            self._nursery.start_soon(self.connection.write)
            try:
                hurry = self._runtime.committer.hurry  # a lone caller waits for just that commit
                await self.connection.read(
                    self._receive, answering=True, on_drained=hurry, pause=intake.pause
                )
            finally:
                for number in [*self._calls, *self._relays]:
                    self._withdraw(number)
            self._nursery.cancel_scope.cancel()

    async def finish(self) -> None:
        """Wait until every call has been answered, and every answer written."""
        if self._all_answered is None:
            self._all_answered = trio.lowlevel.ParkingLot()
        while self._calls:
            await self._all_answered.park()
        await self.connection.flushed()

    def find_call(self, number: int) -> IncomingCall | None:
        return work if isinstance(work := self._work.get(number), IncomingCall) else None

    def _receive(self, frame: Frame) -> None:
        if not isinstance(frame, _CALLS):
            if not isinstance(frame, frames.Withdraw):
                raise ProtocolError(f"a caller sent a frame of the kind {type(frame).__name__}")
            self._withdraw(frame.number)
        elif (number := frame.number) in self._calls or number in self._relays:
            raise ProtocolError("a call has the number of one that is not over")
        elif type(frame) is Request and frame.name == "subscribe":
            self._subscribe(frame)
        else:
            self._begin(frame)

    def _begin(self, frame: CallFrame) -> None:
        number, timeout, _, sent_at = frame[:4]
        is_exempt = self.connection.node is not None and frames.is_of_a_transaction(frame)
        count = len(self._calls) - len(self._exempt)
        is_full = count >= frames.MAX_CALLS or self._call_bytes >= frames.MAX_CALL_BYTES
        if is_full and not is_exempt:
            raise ProtocolError("the caller has too many calls under way")
        if not 0 <= timeout < math.inf:
            raise ProtocolError("a call has no deadline")
        now = self._runtime.now()
        waited = now - sent_at if now > sent_at else 0.0
        is_in_doubt = waited > timeout or self._runtime.overload.troubles
        if is_in_doubt and self._sheds(frame, waited):
            return
        if now > self._clock_due:
            self._send_clock()
        self._calls[number] = frame
        if is_exempt:
            self._exempt.add(number)
        else:
            self._call_bytes += len(frame.value)
        if not isinstance(frame, Ask) or frame.transaction:
            scope = self._work[number] = trio.CancelScope()
            self._nursery.start_soon(self._serve_in_a_task, frame, scope)
            return
        try:
            message = admit_ask(self._host, frame, waited, self._answer, self.connection.node)
        except Exception as error:
            self._answer(frame, None, error)
        else:
            if message is not None:
                self._work[number] = message

    def _sheds(self, frame: CallFrame, waited: float) -> bool:
        """Shed a call that has been too long on its way, and tell if it was."""
        overload, is_late = self._runtime.overload, waited > frame.timeout
        if is_late:
            overload.note_late_arrival(self, frame.timeout)
            self._send_clock()  # in case the caller's reading is to blame
        elif not (may_be_shed(frame) and overload.drops_arrival(self, waited, frame.timeout)):
            return False
        self.connection.send(frames.Shed(frame.number, is_late))
        return True

    def _send_clock(self) -> None:
        now = self._runtime.now()
        self._clock_due = now + _CLOCK_PERIOD
        self.connection.send(frames.Clock(now))

    def _withdraw(self, number: int) -> None:
        if (relay := self._relays.pop(number, None)) is not None:
            self._runtime.bus.remove(relay.topic, relay)
        elif number in self._calls:
            self._work[number].cancel()
            self._forget(number)

    def _forget(self, number: int) -> None:
        frame = self._calls.pop(number)
        if number in self._exempt:
            self._exempt.remove(number)
        else:
            self._call_bytes -= len(frame.value)
        self._work.pop(number, None)
        if self._all_answered is not None and not self._calls:
            self._all_answered.unpark_all()

    def _answer(self, frame: CallFrame, result: object, error: BaseException | None) -> None:
        """Send a call's answer. It never raises, as a commit or another's turn may call it."""
        number, connection = frame.number, self.connection
        if self._calls.get(number) is not frame:
            return
        self._forget(number)
        if result is SHED:
            connection.send(frames.Shed(number, False))
            return
        if error is not None and _can_move(frame) and (back := self._host.redirect(frame, error)):
            connection.send(back)
            return
        reply = self._encode(number, result, error)
        if connection.unsent > MAX_UNREAD_ANSWERS and len(reply.value) > _SMALL_ANSWER:
            connection.send(frames.Dropped(number))
        else:
            connection.send(reply)

    def _encode(
        self, number: int, result: object, error: BaseException | None
    ) -> frames.Result | frames.Raised:
        if error is None:
            if type(result) is Encoded:
                return frames.Result(number, result)
            try:
                return frames.Result(number, self._runtime.codec.encode(result, "the result"))
            except Exception as unsendable:
                error = OutcomeUnknown(f"the call ran, but its result cannot be sent: {unsendable}")
        return frames.Raised(number, encode_error(self._runtime.codec, error))

    @enable_ki_protection
    async def _serve_in_a_task(self, frame: CallFrame, scope: trio.CancelScope) -> None:
        with scope:
            await trio.lowlevel.checkpoint_if_cancelled()
            try:
                if isinstance(frame, Tell):
                    result: object = await admit_tell(self._host, frame, self.connection.node)
                elif isinstance(frame, Ask):
                    result = await self._host.join(frame, self.connection.node)
                elif frame.name == "read":
                    result = await self._snapshots.serve(frame)
                else:
                    result = await self._host.serve(frame)
            except Exception as error:
                self._answer(frame, None, error)
            else:
                self._answer(frame, result, None)

    def _subscribe(self, frame: Request) -> None:
        if len(self._relays) >= frames.MAX_SUBSCRIPTIONS or len(frame.text) > 1024:
            raise ProtocolError("the caller's subscriptions are too many or too long")
        relay = self._relays[frame.number] = _Relay(self.connection, frame.number, frame.text)
        self._runtime.bus.add(frame.text, relay)
        self.connection.send(self._encode(frame.number, None, None))


class _Relay:
    """Listens on the bus for a subscriber at the other end.

    A gap stands for later losses too, but only until it leaves: the subscriber may then read it,
    catch up from the state, and count on hearing of the next.
    """

    def __init__(self, connection: Connection, number: int, topic: str) -> None:
        self.topic = topic
        self._connection = connection
        self._number = number
        self._gap_at: int | None = None  # `writes` at the last gap, until an event follows

    def _hear(self, data: bytes) -> None:
        if self._connection.unsent > MAX_UNREAD_EVENTS:
            self._miss()
        else:
            self._gap_at = None
            self._connection.send(frames.Event(self._number, data))

    def _miss(self) -> None:
        if self._gap_at != self._connection.writes:
            self._gap_at = self._connection.writes
            self._connection.send(frames.Event(self._number, None))

    def close(self) -> None:
        """Do nothing, as the end of the connection tells the subscriber."""
