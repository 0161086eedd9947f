"""One connection to the primary, made again whenever it is lost.

Invariant: `StoreError` means that the statement did not take effect, and `OutcomeUnknown` that it
may have, or may yet. A statement that is given up is never cancelled, as a cancelled wait for a
standby reports success: its connection is closed, and the next statement makes a new one.
"""

import math
from collections.abc import Awaitable, Callable

import psycopg
import trio
from psycopg import pq
from psycopg.pq.abc import PGconn, PGresult

from einkorn._core.drivers import Scope, current_driver
from einkorn._core.errors import OutcomeUnknown, StoreError
from einkorn._core.forking import keep_from_forks

from ._binary import Parameter, Row, rows_of
from ._dial import Dial, NoConnection
from ._libpq import exchange, one_line, refusal_in
from ._url import DatabaseUrl

PATIENCE = 30.0
_DEADLOCK = b"40P01"


class Deadlocked(StoreError):
    """The statement was rolled back so that another could go on, and may simply be sent again."""


class Connection:
    """Runs statements for one task at a time. In them, `@.` stands for the store's schema."""

    def __init__(self, target: DatabaseUrl, name: str, patience: float = PATIENCE) -> None:
        self.sessions = 0  # how often it has connected
        self.lost_at = -math.inf  # when it last broke, or could not be made
        self.found_down = False  # by its last try to connect, as opposed to being refused
        self.was_refused = False  # at that try, by a server that is up
        self.deadline = math.inf
        self._target = target
        self._name = name
        self._patience = patience
        self._libpq: PGconn | None = None
        self._unreplicated = False
        self._distrusted = False
        self._is_outdated = False  # another server has been promoted since it connected
        self._driver = current_driver()
        self._waiting = self._driver.cancel_scope()
        keep_from_forks(self)

    def fileno(self) -> int:
        if self._libpq is None or self._libpq.status == pq.ConnStatus.BAD:
            raise ValueError("not connected")
        return self._libpq.socket

    @property
    def connected(self) -> bool:
        return self._libpq is not None

    async def connect(self) -> PGconn:
        """Connect now, unless it is connected. A statement does so by itself."""
        if self._driver.current_time() >= self.deadline:
            raise StoreError(f"nothing was sent to {self._target}, as the shutdown's time is up")
        return self._if_still_open() or await self._dial()

    async def run(self, statement: str, *parameters: Parameter, several: bool = False) -> list[Row]:
        """Run one statement as a transaction of its own, or `several` that have no parameters."""
        command = statement.replace("@.", f'"{self._target.schema}".').encode()
        libpq = await self.connect()
        self._unreplicated = False
        try:
            with self._wait_for(self._patience):
                results = await exchange(libpq, command, parameters, several)
                self._distrusted = False
                return self._rows_of(results)
            trouble = self._why_given_up()
        except psycopg.OperationalError as error:
            trouble = one_line(str(error))
        except StoreError:
            raise
        except BaseException:
            self.close()
            raise
        if not self._is_outdated:
            self._target.primary.is_trusted = False
        self.close()
        self.lost_at = self._driver.current_time()
        raise OutcomeUnknown(f"the connection to {self._target} was lost ({trouble})")

    async def read(
        self, statement: str, *parameters: Parameter, several: bool = False
    ) -> list[Row]:
        """Run a statement whose outcome, if it is lost, matters to nobody."""
        try:
            return await self.run(statement, *parameters, several=several)
        except OutcomeUnknown as error:
            raise StoreError(str(error)) from None

    def finish_by(self, deadline: float) -> None:
        """Then the statement that is under way is given up, and later ones are not sent."""
        self.deadline = deadline
        self._waiting.deadline = min(self._waiting.deadline, deadline)

    def _wait_for(self, seconds: float) -> Scope:
        deadline = min(self._driver.current_time() + seconds, self.deadline)
        self._waiting = self._driver.cancel_scope(deadline)
        return self._waiting

    def _why_given_up(self) -> str:
        if self._driver.current_time() >= self.deadline:
            return "no answer in time for the shutdown"
        if self._is_outdated:
            return "another server has been promoted"
        return f"no answer in {self._patience:g} s"

    def _leave_the_old_primary(self) -> None:
        self._is_outdated = True
        self.stop_waiting()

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
        self._is_outdated = False
        self._target.primary.on_promotion.discard(self._leave_the_old_primary)
        if libpq is not None:
            libpq.finish()

    def _rows_of(self, results: list[PGresult]) -> list[Row]:
        if self._is_outdated:
            raise psycopg.OperationalError(self._why_given_up())
        if refusal := refusal_in(results):
            code, text = refusal
            kind = Deadlocked if code == _DEADLOCK else StoreError
            raise kind(f"{self._target} refused a statement: {text}")
        if self._unreplicated:
            raise psycopg.OperationalError("the wait for a synchronous standby was cancelled")
        return rows_of(results[0])

    def _note(self, notice: PGresult) -> None:
        # The wording follows the server's language, and the code is that of any warning.
        source = notice.error_field(pq.DiagnosticField.SOURCE_FUNCTION)
        self._unreplicated |= source == b"SyncRepWaitForLSN"

    def _if_still_open(self) -> PGconn | None:
        """Notice a server's goodbye, after which a statement's outcome would be unknown."""
        if self._distrusted or self._is_outdated:
            self.close()
        if self._libpq is not None:
            try:
                self._libpq.consume_input()  # its last words
                self._libpq.consume_input()  # the end of the stream
            except psycopg.OperationalError:
                self._target.primary.is_trusted = False
                self.close()
        return self._libpq

    async def _dial(self) -> PGconn:
        try:
            with self._wait_for(math.inf):
                self._libpq = libpq = await Dial(self._target, self._name).connect()
                libpq.notice_handler = self._note
                self._target.primary.on_promotion.add(self._leave_the_old_primary)
                self.sessions += 1
                self.found_down = self.was_refused = False
                return libpq
            trouble, self.found_down = self._why_given_up(), True
        except NoConnection as error:
            trouble, self.found_down = str(error), error.is_down
        self.lost_at, self.was_refused = self._driver.current_time(), not self.found_down
        raise StoreError(f"cannot connect to {self._target}: {trouble}")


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
