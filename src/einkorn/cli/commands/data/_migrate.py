"""Defines `einkorn grains migrate`.

It keeps no note of its progress: each grain's stored version is that. So it can be stopped at any
moment, and a second run passes over what the first has done.
"""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

import click

from einkorn._core.errors import NoNode, StoreLocked
from einkorn._system._open import for_maintenance, open_system
from einkorn._system.admin import migrate_grains
from einkorn.grains import GrainSpec, grain_spec, subject_of
from einkorn.grains.shapes._history import History
from einkorn.store import Backend, GrainRow, who_locks
from einkorn.supervision import BUILT_IN

from ..._access import Operator, node_command, operating
from ..._app import App, load_app
from ..._command import Problem, examples
from ..._keys import check_type, complete_type
from ..._output import counted, progress_count, remark, report

# Given ids: for each the version that its node runs, or why it stays as it is.
Migrate = Callable[[list[int]], Awaitable[list[Any]]]

_AT_A_TIME = 64  # so that live calls share their commits with only a few
_PAGE = 1024
_MOST_FAILURES_KEPT = 100


@click.command(
    epilog=examples(
        "einkorn grains migrate Order --store data",
        "einkorn grains migrate Order --app shop.py  # if no node is running",
    )
)
@click.argument("type", shell_complete=complete_type)
@click.option("--app", metavar="APP", help="Your code, for when no node is running.")
@node_command
async def migrate(store: str, type: str, app: str | None) -> None:
    """Bring every stored grain to its class's present version.

    The nodes do it between their other calls, and run no hook. Stop it at any time, and run it
    again to go on.
    """
    code = None if app is None else load_app(app)
    spec = None if code is None else grain_spec(code.grain_class(type), "--app")
    async with operating(store) as operator:
        stored = await operator.backend.types()
        names = (type,) if spec is None else (type, spec.name, *spec.former_names)
        await check_type(operator.backend, type := next((n for n in names if n in stored), type))
        job = _Migration(operator.backend, type, spec)
        try:
            await operator.find_hosts(type)
            await job.run(lambda ids: operator.ask("migrate_grains", type=type, ids=ids))
        except NoNode as error:
            if code is None or spec is None:
                advice = "start one, or add --app APP to migrate without"
                raise Problem(f"{error}, and only the class's code can migrate; {advice}") from None
            await _run_here(operator, job, code, spec)
    job.report()


async def _run_here(operator: Operator, job: "_Migration", app: App, spec: GrainSpec) -> None:
    block = open_system(
        operator.store,
        classes=[spec.cls],
        provide=app.provide,
        capabilities=BUILT_IN | spec.requires,
        tls=operator.tls,
    )
    try:
        async with for_maintenance(block) as system:
            job.type = spec.name
            await job.run(partial(migrate_grains, system, spec.name))
    except StoreLocked as error:
        raise Problem(f"{who_locks(error)}, which takes no commands; try again") from None


class _Migration:
    def __init__(self, backend: Backend, type: str, spec: GrainSpec | None) -> None:
        self.type = type
        self._backend = backend
        self._version = 0 if spec is None else spec.version
        self._migrated = 0
        self._failed = 0
        self._failures: list[str] = []

    async def run(self, migrate: Migrate) -> None:
        # The first grain's load has its node store the shape, which has the present version.
        first = (await self._page(None))[:1]
        outcomes = await migrate([row.id for row in first])
        self._version = max(self._version, await self._stored_version())
        self._note(first, outcomes)
        with progress_count(f"Migrating {self.type}") as advance:
            page = first
            while page and (page := await self._page(page[-1].id)):
                older = [row for row in page if row.version < self._version]
                advance(len(page) - len(older))
                for start in range(0, len(older), _AT_A_TIME):
                    rows = older[start : start + _AT_A_TIME]
                    self._note(rows, await migrate([row.id for row in rows]))
                    advance(len(rows))

    async def _page(self, after: int | None) -> list[GrainRow]:
        """Read in a snapshot of its own, as one long one would keep every old page in use."""
        async with self._backend.snapshot() as view:
            return await view.scan(self.type, after, _PAGE)

    async def _stored_version(self) -> int:
        shape = (await self._backend.shapes()).get(self.type)
        return 0 if shape is None else History.unpack(self.type, shape).version

    def _note(self, rows: list[GrainRow], outcomes: list[Any]) -> None:
        for row, outcome in zip(rows, outcomes, strict=True):
            if isinstance(outcome, str):
                self._failed += 1
                if self._failed <= _MOST_FAILURES_KEPT:
                    self._failures.append(outcome)
            elif outcome < self._version:
                problem = f"the node of {subject_of(self.type, row.key)} runs version {outcome}"
                advice = f"run this again once every node has version {self._version}"
                raise Problem(f"{problem} of its class; {advice}")
            else:
                self._migrated += row.version < outcome

    def report(self) -> None:
        result = {"version": self._version, "migrated": self._migrated, "failed": self._failed}
        sentence = f"Migrated {counted(self._migrated, 'grain')} to version {self._version}."
        if not (self._migrated or self._failed):
            sentence = f"Every grain of {self.type} is at version {self._version}."
        report(result | {"failures": self._failures}, sentence)
        for failure in self._failures:
            remark(failure)
        if self._failed:
            stay = f"{counted(self._failed, 'grain')} could not be migrated"
            raise Problem(f"{stay}; mend the cause, and run this again")
