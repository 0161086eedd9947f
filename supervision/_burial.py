"""Turns a crash into a tombstone, and sees it into the store."""

import os
import socket
from collections.abc import Callable
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from einkorn._core.clock import current_calendar
from einkorn._core.exits import Exit, Faulted, StartupFailed
from einkorn.store import Change, StoredTombstone
from einkorn.tombstones import Archive, Tombstone, pack

from ._turn import Turn

if TYPE_CHECKING:
    from ._cell import Cell
    from ._host import Host


class Undertaker:
    def __init__(self, host: "Host", archive: Archive) -> None:
        self._host = host
        self._archive = archive
        self._node = f"{socket.gethostname()}:{os.getpid()}"

    def prepare(self, cell: "Cell", turn: Turn | None, exit: Exit) -> StoredTombstone:
        error = exit.error if isinstance(exit, Faulted | StartupFailed) else None
        tombstone = Tombstone(
            sequence=0,
            timestamp=datetime.fromtimestamp(current_calendar(), UTC),
            reason=exit.reason,
            node=self._node,
            subject=cell.subject,
            spec=cell.spec.name,
            method=turn.handler.name if turn else None,
            error_type=error.type if error else None,
            error_message=error.text if error else repr(exit),
            traceback=error.traceback if error else "",
            code_version=cell.spec.code_version,
            input_digest="",
            attempts=1,
            message_id=turn.message_id() if turn else None,
            sender=turn.sender.subject if turn and turn.sender else None,
            trace_id=None,
            replayable=False,
        )
        self._host.log.error(
            "%s crashed: %s", cell.subject, error or exit, details=tombstone.traceback
        )
        return StoredTombstone(pack(tombstone, {}))

    def bury_actor(
        self, cell: "Cell", turn: Turn | None, exit: Exit, then: Callable[[], object] | None
    ) -> None:
        stored = self.prepare(cell, turn, exit)
        self._host.committer.submit(
            cell, Change(tombstone=stored), len(stored.record), lambda _: then and then()
        )
