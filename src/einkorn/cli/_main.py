"""Builds the command tree, and turns whatever ends a command into its exit."""

import io
import signal
import sys
from contextlib import suppress
from typing import Any

import click
from click.exceptions import NoArgsIsHelpError

from einkorn._core.errors import EinkornError
from einkorn._core.failures import leaves
from einkorn._core.forking import point_at_nothing
from einkorn._core.text import printable

from ._command import Problem, examples, without_password
from .commands._call import call
from .commands._cluster import cluster
from .commands._grains import grains
from .commands._mail import parked, reminders
from .commands._quarantine import quarantine
from .commands._replay import replay
from .commands._run import run
from .commands._store import store
from .commands._tombstones import tombstones
from .commands._workflows import workflows
from .commands.data._export import export
from .commands.data._find import find
from .commands.data._migrate import migrate
from .commands.data._sql import sql

tombstones.add_command(replay)
for command in find, export, migrate:
    grains.add_command(command)


class _Root(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            try:
                return super().invoke(ctx)
            finally:
                sys.stdout.flush()
        except BaseException as raised:
            raise _ending(raised) from None


def _ending(raised: BaseException) -> BaseException:
    """Return what a command ends with. Anything unexpected is our bug, and keeps its traceback."""
    error = next(leaves(raised))
    if isinstance(error, KeyboardInterrupt):
        return click.exceptions.Exit(128 + signal.SIGINT)
    if isinstance(error, click.UsageError) and not isinstance(error, NoArgsIsHelpError):
        return click.UsageError(printable(without_password(error.format_message())), error.ctx)
    if isinstance(error, OSError):
        # Or Python would try to write the rest of the output as it exits, and complain.
        with suppress(io.UnsupportedOperation):  # it was closed, so nothing waits to be written
            point_at_nothing(sys.stdout.fileno(), inheritable=True)
        if isinstance(error, BrokenPipeError):
            return click.exceptions.Exit(128 + signal.SIGPIPE)
    return Problem(str(error)) if isinstance(error, EinkornError | OSError) else raised


@click.group(
    cls=_Root,
    commands=[
        *(run, call, tombstones, quarantine, grains, sql),
        *(parked, reminders, workflows, store, cluster),
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog=examples(
        "export EINKORN_STORE=data",
        "einkorn run shop.py --reload",
        "einkorn call Account alice deposit 5",
        "einkorn tombstones groups --since 12h",
        "einkorn tombstones replay 42 --app shop.py",
        'eval "$(_EINKORN_COMPLETE=bash_source einkorn)"  # or zsh_source',
    ),
)
@click.version_option(package_name="einkorn", message="einkorn %(version)s")
def einkorn() -> None:
    """Host and call grains, and inspect a store with or without its node."""


def main() -> None:
    if sys.stdout is None:  # closed by the shell
        sys.stdout = io.StringIO()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    einkorn(prog_name="einkorn")
