"""One connection, driven through libpq's non-blocking calls.

Invariant: `StoreError` means that the statement did not take effect, and `OutcomeUnknown` that it
may have, or may yet. A statement that is given up is never cancelled, as a cancelled wait for a
standby reports success: its connection is closed, and the next statement makes a new one.

psycopg's own connections were rejected: the async one needs asyncio, and the other, in a thread,
starves beside a busy loop.
"""

import math
import re
import socket
from collections.abc import Awaitable, Callable, Sequence

import psycopg
import trio
from psycopg import pq
from psycopg.conninfo import make_conninfo
from psycopg.pq.abc import PGconn, PGresult

from einkorn._core.errors import OutcomeUnknown, StoreError
from einkorn._core.forking import keep_from_forks

from ._binary import Parameter, Row, encode, rows_of
from ._url import DatabaseUrl

PATIENCE = 30.0
_Field = pq.DiagnosticField
_DEADLOCK = b"40P01"
# libpq gives no code for a failure to connect, and its `ping` would block the loop.
_DOWN = re.compile("Is the server running|server closed the connection|the database system is")


class Deadlocked(StoreError):
    """The statement was rolled back so that another could go on, and may simply be sent again."""


class Connection:
    """Runs statements for one task at a time. In them, `@.` stands for the store's schema."""

    def __init__(self, target: DatabaseUrl, name: str, patience: float = PATIENCE) -> None:
        self.sessions = 0  # how often it has connected
        self.lost_at = -math.inf  # when it last broke, or could not be made
        self.found_down = False  # by its last try to connect, as opposed to being refused
        self.deadline = math.inf
        self._target = target
        self._name = name
        self._patience = patience
        self._libpq: PGconn | None = None
        self._unreplicated = False
        self._distrusted = False
        self._waiting = trio.CancelScope()
        keep_from_forks(self)

    def fileno(self) -> int:
        if self._libpq is None or self._libpq.status == pq.ConnStatus.BAD:
            raise ValueError("not connected")
        return self._libpq.socket

    @property
    def connected(self) -> bool:
        return self._libpq is not None

    async def run(self, statement: str, *parameters: Parameter) -> list[Row]:
        """Run one statement as a transaction of its own."""
        command = statement.replace("@.", f'"{self._target.schema}".').encode()
        if trio.current_time() >= self.deadline:
            raise StoreError(f"nothing was sent to {self._target}, as the shutdown's time is up")
        libpq = self._if_still_open() or await self._connect()
        self._unreplicated = False
        try:
            with self._wait_for(self._patience):
                results = await _exchange(libpq, command, parameters)
                self._distrusted = False
                return self._rows_of(results)
            trouble = self._no_answer(self._patience)
        except psycopg.OperationalError as error:
            trouble = _one_line(str(error))
        except StoreError:
            raise
        except BaseException:
            self.close()
            raise
        self.close()
        self.lost_at = trio.current_time()
        raise OutcomeUnknown(f"the connection to {self._target} was lost ({trouble})")

    async def read(self, statement: str, *parameters: Parameter) -> list[Row]:
        """Run a statement whose outcome, if it is lost, matters to nobody."""
        try:
            return await self.run(statement, *parameters)
        except OutcomeUnknown as error:
            raise StoreError(str(error)) from None

    def finish_by(self, deadline: float) -> None:
        """Then the statement that is under way is given up, and later ones are not sent."""
        self.deadline = deadline
        self._waiting.deadline = min(self._waiting.deadline, deadline)

    def _wait_for(self, seconds: float) -> trio.CancelScope:
        self._waiting = trio.CancelScope(deadline=min(trio.current_time() + seconds, self.deadline))
        return self._waiting

    def _no_answer(self, seconds: float) -> str:
        is_late = trio.current_time() >= self.deadline
        return "no answer in time for the shutdown" if is_late else f"no answer in {seconds:g} s"

    def stop_waiting(self) -> None:
        """Give up the statement that is under way, as if its time had run out."""
        self._waiting.cancel()

    def distrust(self) -> None:
        """Make the next statement connect anew, unless an answer shows that the path is alive."""
        self._distrusted = self.connected

    def stop_waiting_if_distrusted(self) -> None:
        if self._distrusted:
            self.stop_waiting()

    def close(self) -> None:
        libpq, self._libpq, self._distrusted = self._libpq, None, False
        if libpq is not None:
            libpq.finish()

    def _rows_of(self, results: list[PGresult]) -> list[Row]:
        for result in results:
            if result.status == pq.ExecStatus.FATAL_ERROR:
                words = result.error_field(_Field.MESSAGE_PRIMARY) or result.error_message
                text = _one_line(words.decode(errors="replace"))
                if not _was_rolled_back(result):
                    raise psycopg.OperationalError(text)
                deadlocked = result.error_field(_Field.SQLSTATE) == _DEADLOCK
                kind = Deadlocked if deadlocked else StoreError
                raise kind(f"{self._target} refused a statement: {text}")
        if self._unreplicated:
            raise psycopg.OperationalError("the wait for a synchronous standby was cancelled")
        return rows_of(results[0])

    def _note(self, notice: PGresult) -> None:
        # The wording follows the server's language, and the code is that of any warning.
        self._unreplicated |= notice.error_field(_Field.SOURCE_FUNCTION) == b"SyncRepWaitForLSN"

    def _if_still_open(self) -> PGconn | None:
        """Notice a server's goodbye, after which a statement's outcome would be unknown."""
        if self._distrusted:
            self.close()
        if self._libpq is not None:
            try:
                self._libpq.consume_input()  # its last words
                self._libpq.consume_input()  # the end of the stream
            except psycopg.OperationalError:
                self.close()
        return self._libpq

    async def _connect(self) -> PGconn:
        target = self._target
        ours = {"application_name": self._name, "client_encoding": "UTF8"}
        try:
            with self._wait_for(target.connect_timeout):
                options = target.options | await _addresses(target.options) | ours
                self._libpq = libpq = await _handshake(make_conninfo("", **options))
                libpq.notice_handler = self._note
                self.sessions, self.found_down = self.sessions + 1, False
                return libpq
            trouble, self.found_down = self._no_answer(target.connect_timeout), True
        except (psycopg.Error, OSError, UnicodeError) as error:
            trouble = _one_line(str(error))
            self.found_down = isinstance(error, OSError) or _DOWN.search(trouble) is not None
        self.lost_at = trio.current_time()
        raise StoreError(f"cannot connect to {target}: {trouble}")


async def _addresses(options: dict[str, str]) -> dict[str, str]:
    """Look the hosts up here, since libpq would block the loop to do it."""
    hosts, ports = options.get("host", "").split(","), options.get("port", "").split(",")
    if len(ports) == 1:
        ports *= len(hosts)
    if "hostaddr" in options or "host" not in options or len(ports) != len(hosts):
        return {}
    found: list[tuple[str, str, str]] = []
    unknown = None
    for host, port in zip(hosts, ports, strict=True):
        try:
            found += [(host, address, port) for address in await _look_up(host)]
        except socket.gaierror as error:
            unknown = error
    if unknown and not found:
        raise unknown
    lists = zip(("host", "hostaddr", "port"), zip(*found, strict=True), strict=True)
    return {key: ",".join(values) for key, values in lists if any(values)}


async def _look_up(host: str) -> list[str]:
    if host[:1] in ("", "/", "@"):  # a Unix socket
        return [""]
    answers = await trio.socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    return [str(answer[4][0]) for answer in answers]


async def _handshake(conninfo: str) -> PGconn:
    libpq = pq.PGconn.connect_start(conninfo.encode())
    try:
        state: int = pq.PollingStatus.WRITING
        while state != pq.PollingStatus.OK:
            if state == pq.PollingStatus.FAILED or libpq.status == pq.ConnStatus.BAD:
                raise psycopg.OperationalError(libpq.error_message.decode(errors="replace"))
            if state == pq.PollingStatus.READING:
                await trio.lowlevel.wait_readable(libpq.socket)
            else:
                await trio.lowlevel.wait_writable(libpq.socket)
            state = libpq.connect_poll()
        libpq.nonblocking = 1
    except BaseException:
        libpq.finish()
        raise
    return libpq


async def _exchange(
    libpq: PGconn, command: bytes, parameters: Sequence[Parameter]
) -> list[PGresult]:
    encoded = [encode(parameter) for parameter in parameters]
    values, types = [e.data for e in encoded], [e.oid for e in encoded]
    binary = pq.Format.BINARY
    libpq.send_query_params(command, values, types, [binary] * len(values), binary)
    while libpq.flush():
        await trio.lowlevel.wait_writable(libpq.socket)
        libpq.consume_input()
    results: list[PGresult] = []
    while True:
        while libpq.is_busy():
            await trio.lowlevel.wait_readable(libpq.socket)
            libpq.consume_input()
        if (result := libpq.get_result()) is None:
            return results
        results.append(result)


def _was_rolled_back(result: PGresult) -> bool:
    """Say whether an error surely undid its statement. The end of a session may follow a commit."""
    code = result.error_field(_Field.SQLSTATE) or b"08"
    return result.error_field(_Field.SEVERITY_NONLOCALIZED) == b"ERROR" and code[:2] != b"08"


def _one_line(text: str) -> str:
    return " ".join(text.split())


class Background:
    """Runs a task for a back end, which has no nursery. The function must not raise."""

    def __init__(self, function: Callable[[], Awaitable[None]]) -> None:
        self._scope = trio.CancelScope()
        self._ended = trio.Event()
        trio.lowlevel.spawn_system_task(self._run, function, name=function.__qualname__)

    async def _run(self, function: Callable[[], Awaitable[None]]) -> None:
        try:
            with self._scope:
                await function()
        finally:
            self._ended.set()

    async def stop(self) -> None:
        self._scope.cancel()
        with trio.CancelScope(shield=True):
            await self._ended.wait()
