"""The programs that wrote what is kept in tests/compatibility, and what its tests share."""

import json
from datetime import UTC, datetime, timedelta

import trio
import trio.testing
from click.testing import CliRunner
from processes import ROOT

from einkorn._core.time import set_calendar
from einkorn.cli._main import einkorn

KEPT = ROOT / "tests" / "compatibility"
WRITTEN = datetime(2020, 2, 20, 12, tzinfo=UTC)  # long past, so that the real date would show


def run_at(since_written: timedelta, function, *args):
    """Time passes as usual, but from that date."""

    async def main():
        set_calendar((WRITTEN + since_written).timestamp())
        return await function(*args)

    return trio.run(main, clock=trio.testing.MockClock(rate=1))


def command(store, *words, status=0):
    """What `einkorn WORDS --json` prints."""
    words = [*words, "--store", str(store), "--json"]
    done = CliRunner().invoke(einkorn, words, catch_exceptions=False)
    assert done.exit_code == status, done.output
    return json.loads(done.stdout)
