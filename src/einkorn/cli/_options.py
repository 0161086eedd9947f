"""Defines the options that choose what is listed, those of `open_system`, and their types."""

from collections.abc import Callable
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

import click

from einkorn._core.codec.text._times import read_moment, read_seconds

from ._command import F, stacked

_LONGEST = timedelta.max.total_seconds()


class Span(click.ParamType[float]):
    name = "duration"

    def convert(self, value: Any, param: click.Parameter | None, ctx: Any) -> float:
        seconds = 0.0
        with suppress(ValueError):
            seconds = read_seconds(str(value))
        if not 0 < seconds < _LONGEST:
            self.fail(f"{value!r} is not a duration such as 90, 90s, 15m, 2h or 7d", param, ctx)
        return seconds


class Moment(click.ParamType[datetime]):
    name = "time"

    def convert(self, value: Any, param: click.Parameter | None, ctx: Any) -> datetime:
        try:
            return read_moment(value)
        except ValueError as error:
            self.fail(str(error), param, ctx)


def names(text: str) -> list[str]:
    return [name for part in text.split(",") if (name := part.strip())]


SEQUENCE = click.IntRange(1, 2**63 - 1)
SEQUENCE.name = "number"
_COUNT = click.IntRange(1)
_COUNT.name = "number"

subject_options = stacked(
    click.option("--subject", metavar="SUBJECT", help="Only this one, such as Account/alice."),
    click.option("--class", "spec", metavar="TYPE", help="Only this class."),
)


def reveal_option(what: str) -> Callable[[F], F]:
    return click.option("--reveal", is_flag=True, help=f"Show {what}, whatever @ek.observe says.")


def limit_option(default: int | None) -> Callable[[F], F]:
    """Make the option `--limit`, which gives the command None for no limit."""
    return click.option(
        "-n",
        "--limit",
        type=int,
        default=default,
        callback=_limit,
        metavar="N",
        help="At most this many." + (f" 0 is all. Default: {default}." if default else ""),
    )


def _limit(_: click.Context, __: click.Parameter, limit: int | None) -> int | None:
    if limit is not None and limit < 0:
        raise click.BadParameter("it cannot be negative")
    return limit or None


def setting(name: str, help: str, **how: Any) -> Callable[[Any], Any]:
    """Make an option with its environment variable. The command gets None if neither is set."""
    variable = "EINKORN_" + name.upper().replace("-", "_")
    return click.option(f"--{name}", envvar=variable, default=None, help=help, **how)


setting_options = stacked(
    setting("classes", "Host only these, with commas between.", type=names),
    setting("capabilities", "Grant these. Default: network,storage,subprocess.", type=names),
    setting("call-timeout", "The deadline of a call. Default: 30s.", type=Span()),
    setting("shutdown-timeout", "How long stopping may take. Default: 10s.", type=Span()),
    setting("idempotency-window", "How long keys are kept. Default: 1d.", type=Span()),
    setting("max-active", "The most grains in memory.", type=_COUNT),
    setting("max-tombstones", "The most tombstones in the store.", type=_COUNT),
    setting("max-bytes", "The largest value or message.", type=_COUNT),
    setting("tracing", "Make OpenTelemetry spans.", is_flag=True),
    setting("listen", "Cluster: where this node listens.", metavar="HOST:PORT"),
    setting("advertise", "Cluster: where the others reach it.", metavar="HOST:PORT"),
    setting("tls", "Cluster: the folder of its certificates.", metavar="FOLDER"),
    setting("dead-after", "Cluster: a silent node is dead after this.", type=Span()),
)
