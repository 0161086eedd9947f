"""Works out the data behind each view of the page."""

import os
import socket
from collections.abc import Awaitable, Callable
from dataclasses import asdict
from functools import partial
from itertools import islice

import trio

from einkorn._core.errors import EinkornError
from einkorn._core.time import current_calendar
from einkorn._system import System
from einkorn._system.admin import is_ready, survey
from einkorn.grains import describe_parked
from einkorn.supervision import declared, describe_tree
from einkorn.tombstones import Mark, unpack_marks

from ._census import Census
from ._commands import Commands, Launch
from ._crashes import RANKED, Crashes
from ._history import History
from ._meter import Meter
from ._request import Data, Parameters
from ._top import Top
from .data import Classes, describe_grain, describe_run, find_grains, list_workflows

_SAMPLE_SECONDS = 1.0
_FRESH_SECONDS = 0.5
_OVERVIEW_TIMEOUT = 2.0

ROWS = 100
_READS_AT_ONCE = 2  # for views that differ by visitor
_CRASHES_OF_A_GRAIN = 10
_RECENT_STALL = 300
_PAGE = 10  # small, since a parked message comes with its body and a grain with all its marks
_MOST_MARKS_READ = 2_000
_MOST_BYTES_READ = 16 * 2**20


class SharedView:
    """Works a view out at most twice a second, however many people look."""

    def __init__(self, work_out: Callable[[], Awaitable[Data]]) -> None:
        self._work_out = work_out
        self._lock = trio.Lock()
        self._data: Data = {}
        self._stale_at = -float("inf")

    async def get(self) -> Data:
        async with self._lock:
            if trio.current_time() >= self._stale_at:
                self._data = await self._work_out()
                self._stale_at = trio.current_time() + _FRESH_SECONDS
            return self._data


class Views:
    def __init__(self, system: System, meter: Meter, census: Census, launch: Launch) -> None:
        self._system = system
        self._history = History(system, meter)
        self._top = Top()
        self._census = census
        self._crashes = Crashes(system)
        self._classes = Classes(system._node)
        self._commands = Commands(system._node.backend, launch)
        self._readers = trio.CapacityLimiter(_READS_AT_ONCE)
        self._asked: dict[str, Callable[[Parameters], Awaitable[Data]]] = {
            "tombstones": self._search_tombstones,
            "grains": partial(find_grains, self._classes, self._commands),
            "grain": self._grain,
            "workflows": self._workflows,
            "workflow": partial(describe_run, self._classes, self._commands),
        }
        self._shared = {
            "overview": SharedView(self._overview),
            "activity": SharedView(self._activity),
            "supervision": SharedView(self._supervision),
            "tombstones": SharedView(self._tombstones),
            "quarantine": SharedView(self._marks),
            "parked": SharedView(self._parked_mail),
            "nodes": SharedView(self._nodes),
        }
        system._runtime.attach(self._top)

    async def get(self, name: str, asked: Parameters) -> Data | None:
        """Work out a view, or return None if there is none of that name."""
        if name == "status":  # which is only the header, so it never waits for the store
            return {}
        if name in self._shared and not (asked and name in self._asked):
            return await self._shared[name].get()
        if name not in self._asked:
            return None
        async with self._readers:
            return await self._asked[name](asked)

    async def keep_sampling(self) -> None:
        while True:
            await trio.sleep(_SAMPLE_SECONDS)
            self._history.sample()
            await self._top.sweep()

    def header(self) -> Data:
        """Return what goes with every view."""
        backend = self._system._node.backend
        return {
            "now": current_calendar(),
            "ready": is_ready(self._system),
            "store": "LMDB" if backend.folder else "PostgreSQL" if backend.fenced else "memory",
            "statistics": asdict(self._system.statistics()),
            "needs_variable": self._commands.needs_variable,
        }

    def _busiest(self) -> list[Data]:
        return self._top.busiest(self._history.recent_seconds)

    async def _overview(self) -> Data:
        """Return the charts, even if the store is in trouble, which is when they matter most."""
        crashes: Data = {"latest_error": "The store is slow to answer."}
        with trio.move_on_after(_OVERVIEW_TIMEOUT):
            try:
                crashes = {"latest": await self._crashes.latest(5)}
            except EinkornError as error:
                crashes = {"latest_error": str(error)}
        stalls = [one for one in self._stalls() if current_calendar() - one["time"] < _RECENT_STALL]
        load = {"samples": list(self._history.samples), "busiest": self._busiest()[:5]}
        return {**load, "stalls": stalls[:3], **crashes}

    def _stalls(self) -> list[Data]:
        return [*map(asdict, list(self._system._node.stalls))][::-1]  # a thread adds to them

    async def _activity(self) -> Data:
        return {
            "methods": self._history.methods(),
            "busiest": self._busiest(),
            "fullest": self._top.fullest,
            "longest": self._top.longest,
            "stalls": self._stalls(),
        }

    async def _supervision(self) -> Data:
        return {"tree": describe_tree(self._system._node.root)}

    async def _tombstones(self) -> Data:
        ranking = await self._crashes.patterns() | {"most_ranked": RANKED}
        command = self._commands.write("tombstones", "groups")
        return {**ranking, **await self._crashes.search({}), "command": command}

    async def _search_tombstones(self, asked: Parameters) -> Data:
        return await self._crashes.search(asked) | {"still": True}

    async def tombstone(self, sequence: int) -> Data | None:
        if (shown := await self._crashes.detail(sequence)) is None:
            return None
        spec = self._classes.sight(shown["spec"]).spec
        shown |= {"is_grain": spec is not None or shown["replayable"], "replay": None}
        if not shown["has_recording"]:
            return shown | {"advice": "No recording of this turn is kept to replay."}
        replay = partial(self._commands.with_app, spec, "tombstones", "replay", sequence)
        if (command := replay()) is None:
            return shown | {
                "advice": "A replay needs the class's file, and a store that is not in memory."
            }
        if spec is not None and spec.consumed:
            shown["replay_with_effects"] = replay("--allow-effects")
        return shown | {
            "replay": command,
            "advice": "Add --pdb to debug it, or --as-test for a test.",
        }

    async def _marks(self) -> Data:
        view = await _quarantine(self._system)
        await self._crashes.add_causes(view["marks"])
        for mark in view["marks"]:
            mark["command"] = self._commands.clear(
                mark["spec"], key := mark.pop("key"), mark["subject"]
            )
            mark["is_grain"] = key is not None
        return view | {"command": self._commands.list_marks()}

    async def _parked_mail(self) -> Data:
        view = await _parked(self._system)
        await self._crashes.add_causes(view["parked"])
        for row in view["parked"]:
            row["command"] = self._commands.retry(row["sequence"])
        return view | {"command": self._commands.write("parked", "list")}

    async def _grain(self, asked: Parameters) -> Data:
        grain = await describe_grain(self._classes, self._commands, asked)
        return grain | {
            "latest": await self._crashes.of_subjects(grain["subjects"], _CRASHES_OF_A_GRAIN)
        }

    async def _workflows(self, asked: Parameters) -> Data:
        return await list_workflows(self._classes, asked) | {"counts": await self._census.counts()}

    async def _nodes(self) -> Data:
        node = self._system._node
        specs = [one.spec for one in node.registry.classes.values() if one.hosted]
        specs_unused = declared("grain") if node.settings.classes is None else []
        offered = {spec.name for spec in (*specs, *specs_unused) if not node.runtime.lacks(spec)}
        return {
            "cluster": await survey(self._system),
            "process": f"{socket.gethostname()}:{os.getpid()}",
            "capabilities": sorted(node.runtime.capabilities),
            "offered": sorted(offered),
        }


async def _quarantine(system: System) -> Data:
    """List the first quarantine marks, however many there are."""
    actors = islice(system._runtime.quarantined, ROWS + 1)
    marks = [actor.mark for actor in actors if actor.mark is not None]
    of_grains, stopped_early = await _marks_of_grains(system)
    marks += of_grains
    shown = sorted(marks[:ROWS], key=lambda mark: mark.timestamp, reverse=True)
    return {"marks": list(map(asdict, shown)), "more_marks": stopped_early or len(marks) > ROWS}


async def _marks_of_grains(system: System) -> tuple[list[Mark], bool]:
    found: list[Mark] = []
    after, read = None, 0
    while page := await system._node.backend.marked(after, _PAGE):
        if len(found) >= ROWS or read >= _MOST_MARKS_READ:
            return found, True
        for _, _, data in page:
            marks = unpack_marks(data)
            found += [mark for mark in marks if not system._registry.has_lapsed(mark)]
            read += len(marks)
        after = page[-1][:2]
        await trio.lowlevel.checkpoint()
    return found, False


async def _parked(system: System) -> Data:
    """List the first parked messages, oldest first, without decoding their arguments."""
    rows: list[Data] = []
    after = read = 0
    while len(rows) < ROWS and read < _MOST_BYTES_READ:
        if not (page := await system._node.backend.parked(after, _PAGE)):
            break
        rows += [asdict(describe_parked(one, None)) for one in page]
        after, read = page[-1].mail.sequence, read + sum(len(one.mail.body) for one in page)
        await trio.lowlevel.checkpoint()
    return {"parked": rows}
