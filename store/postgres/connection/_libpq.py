"""libpq's non-blocking calls, as coroutines. They have no deadlines of their own.

psycopg's own connections were rejected: the async one needs asyncio, and the other, in a thread,
starves beside a busy loop.
"""

from collections.abc import Sequence

import psycopg
from psycopg import pq
from psycopg.pq.abc import PGconn, PGresult

from einkorn._core.drivers import current_driver

from ._binary import Parameter, encode

_Field = pq.DiagnosticField


async def handshake(conninfo: str) -> PGconn:
    libpq = pq.PGconn.connect_start(conninfo.encode())
    try:
        state: int = pq.PollingStatus.WRITING
        while state != pq.PollingStatus.OK:
            if state == pq.PollingStatus.FAILED or libpq.status == pq.ConnStatus.BAD:
                raise psycopg.OperationalError(libpq.error_message.decode(errors="replace"))
            if state == pq.PollingStatus.READING:
                await current_driver().wait_readable(libpq.socket)
            else:
                await current_driver().wait_writable(libpq.socket)
            state = libpq.connect_poll()
        libpq.nonblocking = 1
    except BaseException:
        libpq.finish()
        raise
    return libpq


async def exchange(
    libpq: PGconn, command: bytes, parameters: Sequence[Parameter] = (), several: bool = False
) -> list[PGresult]:
    """Send one statement, or `several` with no parameters, and return the results."""
    encoded = [encode(parameter) for parameter in parameters]
    values, types = [e.data for e in encoded], [e.oid for e in encoded]
    binary = pq.Format.BINARY
    if several:
        libpq.send_query(command)
    else:
        libpq.send_query_params(command, values, types, [binary] * len(values), binary)
    while libpq.flush():
        await current_driver().wait_writable(libpq.socket)
        libpq.consume_input()
    results: list[PGresult] = []
    while True:
        while libpq.is_busy():
            await current_driver().wait_readable(libpq.socket)
            libpq.consume_input()
        if (result := libpq.get_result()) is None:
            return results
        results.append(result)


def refusal_in(results: list[PGresult]) -> tuple[bytes, str] | None:
    """Return the code and text of an error that surely undid its statement. Raise any other.

    The end of a session may follow a commit, so it counts as a broken connection.
    """
    for result in results:
        if result.status == pq.ExecStatus.FATAL_ERROR:
            words = result.error_field(_Field.MESSAGE_PRIMARY) or result.error_message
            text = one_line(words.decode(errors="replace"))
            code = result.error_field(_Field.SQLSTATE) or b"08"
            if result.error_field(_Field.SEVERITY_NONLOCALIZED) != b"ERROR" or code[:2] == b"08":
                raise psycopg.OperationalError(text)
            return code, text
    return None


def one_line(text: str) -> str:
    return " ".join(text.split())
