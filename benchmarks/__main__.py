"""The command: runs workloads in interleaved rounds, and prints Markdown."""

from collections.abc import Sequence
from pathlib import Path

import click
from rich.console import Console
from rich.progress import track

from . import GROUPS, WORKLOADS, _machine
from ._report import Figures, tables
from ._trial import ROOT, run_trial

PAGE = ROOT / "docs" / "performance.md"
BEGIN, END = "<!-- begin figures -->", "<!-- end figures -->"


def select(names: Sequence[str]) -> list[str]:
    chosen = set(names or WORKLOADS)
    for group in chosen & GROUPS.keys():
        chosen.update(workload.name for workload in GROUPS[group].WORKLOADS)
    return [name for name in WORKLOADS if name in chosen]


def measure(names: Sequence[str], rounds: int, seconds: float, data: Path) -> Figures:
    """Every workload runs once in each round, so that a noisy minute harms them all alike."""
    figures: dict[str, list[float]] = {name: [] for name in names}
    console = Console(stderr=True)
    trials = [*names] + [name for name in names if not WORKLOADS[name].once] * (rounds - 1)
    for name in track(trials, "Measuring", console=console, disable=not console.is_terminal):
        figures[name].append(run_trial(WORKLOADS[name], data, seconds))
    return figures


def real_disk(data: Path) -> Path:
    data = data.resolve()
    if (kind := _machine.file_system(data)) in ("tmpfs", "ramfs"):
        raise click.UsageError(f"{data} is on {kind}, where a sync is free; give --data on a disk")
    try:
        data.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise click.UsageError(f"cannot make {data}: {error.strerror}") from None
    return data


def write_page(report: str) -> None:
    before, _, rest = PAGE.read_text().partition(BEGIN)
    PAGE.write_text(f"{before}{BEGIN}\n{report}\n{END}{rest.partition(END)[2]}")


@click.command(
    context_settings={"show_default": True},
    epilog=f"\b\nGroups: {', '.join(GROUPS)}\nWorkloads:\n"
    + "\n".join(f"  {name:18}{workload.title}" for name, workload in WORKLOADS.items()),
)
@click.argument("names", metavar="[NAME]...", nargs=-1, type=click.Choice([*GROUPS, *WORKLOADS]))
@click.option("--rounds", default=5, type=click.IntRange(min=1), help="Trials of each workload.")
@click.option("--seconds", default=1.0, type=click.FloatRange(min=0.1), help="Length of a trial.")
@click.option("--data", default=ROOT / "build", type=Path, help="A folder on the disk to measure.")
@click.option("--write", is_flag=True, help="Put the result in docs/performance.md too.")
def main(names: tuple[str, ...], rounds: int, seconds: float, data: Path, write: bool) -> None:
    """Measure the named groups and workloads, or all of them."""
    if write and names:
        raise click.UsageError("--write replaces every figure on the page, so it takes no NAME")
    data = real_disk(data)
    figures = measure(select(names), rounds, seconds, data)
    report = f"{tables(figures)}\n\n{rounds} rounds of {seconds:g} s. {_machine.describe(data)}"
    click.echo(report)
    if write:
        write_page(report)


if __name__ == "__main__":
    main(prog_name="python -m benchmarks")
