"""The command: runs workloads in interleaved rounds, and prints Markdown."""

import os
import sys
from pathlib import Path
from time import monotonic

import click

from . import _environment, _machine, baseline, headline
from ._catalog import GROUPS, WORKLOADS
from ._chart import chart
from ._model import ROOT
from ._report import headline_table, tables, write_block
from ._rounds import measure, select
from .peers import PEERS

CHART = ROOT / "docs/operations/performance.svg"


@click.command(
    context_settings={"show_default": True},
    epilog=f"\b\nGroups: {', '.join(GROUPS)}\nWorkloads:\n"
    + "\n".join(f"  {name:22}{w.title}" for name, w in WORKLOADS.items() if not w.peer),
)
@click.argument("names", metavar="[NAME]...", nargs=-1, type=click.Choice([*GROUPS, *WORKLOADS]))
@click.option("--headline", "table", flag_value="headline", help="Only the headline targets.")
@click.option(
    "--data-and-workflows",
    "table",
    flag_value="data-and-workflows",
    help="Only queries, indexes, history, Logs and workflows.",
)
@click.option("--strain", "table", flag_value="strain", help="Only overload, failures and sizes.")
@click.option("--rounds", default=3, type=click.IntRange(min=1), help="Trials of each workload.")
@click.option("--seconds", default=0.5, type=click.FloatRange(min=0.1), help="Length of a trial.")
@click.option("--data", default=ROOT / "build", type=Path, help="A folder on the disk to measure.")
@click.option("--python", help="The interpreter for einkorn and its peers, 3.12 or later.")
@click.option("--no-peers", is_flag=True, help="Install nothing, and use this interpreter.")
@click.option("--write", is_flag=True, help="Put the result in benchmarks/RESULTS.md too.")
def main(
    names: tuple[str, ...],
    table: str | None,
    rounds: int,
    seconds: float,
    data: Path,
    python: str | None,
    no_peers: bool,
    write: bool,
) -> None:
    """Measure the named groups and workloads, or all of them, each beside its peers."""
    if write and (names or no_peers):
        raise click.UsageError("--write replaces whole tables, so it takes no NAME or --no-peers")
    if table and names:
        raise click.UsageError(f"--{table} chooses the workloads, so it takes no NAME")
    if python and no_peers:
        raise click.UsageError("--no-peers uses this interpreter, so it takes no --python")
    data, chosen = _machine.real_disk(data), select(names, with_peers=not no_peers)
    if table:
        chosen = [name for name in headline.workloads_of(table) if name in chosen]
    if not chosen:
        raise click.UsageError("--no-peers leaves none of those workloads")
    has_peers = any(WORKLOADS[name].peer in PEERS for name in chosen)
    if (has_peers or python) and not _environment.is_current():
        theirs = _environment.prepare(python)
        os.execv(theirs, [theirs, "-m", "benchmarks", *sys.argv[1:]])
    code, began = _machine.describe_code(), monotonic()
    run = measure(chosen, rounds, seconds, data)
    conditions = (
        f"Measured on {code}; the baseline is commit `{baseline.COMMIT}`. "
        f"Rounds: {rounds} of {seconds:g} s, in {(monotonic() - began) / 60:.1f} minutes.\n"
        + _machine.describe(data)
    )
    summaries = {name: f"{headline_table(name, run)}\n\n{conditions}" for name in headline.TABLES}
    report = f"{tables(run)}\n\n{conditions}"
    click.echo(summaries[table] if table else report)
    for name, summary in summaries.items():
        if write and table in (None, name):
            write_block(name, summary)
    if write and not table:
        CHART.write_text(chart(run.figures), "utf-8")
        write_block("figures", report)
    sys.exit(bool(run.failed))


if __name__ == "__main__":
    main(prog_name="python -m benchmarks")
