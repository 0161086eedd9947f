"""Runs the workloads under as many seeds as it is given. See docs/internals/reliability.md."""

import itertools
import time
from collections import Counter
from contextlib import nullcontext

import click

from einkorn.testing._simulator import failure_of, run_once, shrink

from .planted import PLANTED
from .workloads import WORKLOADS


@click.command()
@click.argument("count", type=click.IntRange(1), default=1000)
@click.option("--first", type=click.IntRange(0), default=0, help="The first seed.")
@click.option("--nodes", type=click.IntRange(1), multiple=True, default=(1, 3), show_default=True)
@click.option("--workload", type=click.Choice(list(WORKLOADS)), help="Run only this one.")
@click.option("--plant", type=click.Choice(list(PLANTED)), help="Break the engine in this way.")
@click.option("--keep-going", is_flag=True, help="Give a line for each failure, and do not shrink.")
@click.option("--trace", is_flag=True, help="Print the whole timeline of each seed.")
def main(count, first, nodes, workload, plant, keep_going, trace):
    """Check the promises under COUNT seeds, for each workload and number of nodes."""
    only = workload or (plant and PLANTED[plant].workload)
    tallies = [Tally(name, n) for name in ([only] if only else WORKLOADS) for n in nodes]
    with PLANTED[plant].in_place() if plant else nullcontext():
        try:
            for seed, tally in itertools.product(range(first, first + count), tallies):
                if not tally.run(seed, trace=trace, explain=not keep_going) and not keep_going:
                    break
        finally:  # after Ctrl-C too
            for tally in tallies:
                click.echo(tally, err=True)
    raise SystemExit(1 if any(tally.failures for tally in tallies) else 0)


class Tally:
    def __init__(self, workload, nodes):
        self.workload, self.nodes = workload, nodes
        self.seeds = self.failures = 0
        self.faults = Counter()
        self.seconds = self.cpu = 0.0

    def run(self, seed, *, trace, explain):
        began = time.process_time()
        run = run_once(setup := WORKLOADS[self.workload](self.nodes, seed), seed)
        self.cpu += time.process_time() - began
        self.seeds += 1
        self.seconds += run.seconds
        self.faults.update(fault.kind for fault in run.faults)
        if trace:
            click.echo("\n".join(run.trace.lines()))
        if run.failure is not None:
            self.failures += 1
            options = f"--first {seed} --nodes {self.nodes} --workload {self.workload}"
            click.echo(f"scripts/campaign 1 {options}: {run.summary}")
            if explain:
                click.echo(failure_of(shrink(setup, run), len(run.faults)))
        return run.failure is None

    def __str__(self):
        return (
            f"{self.workload}, nodes={self.nodes}: "
            f"{self.seeds - self.failures:,} of {self.seeds:,} seeds pass, "
            f"with {self.faults.total():,} faults in {self.seconds:,.0f} virtual seconds "
            f"({self.cpu:.0f} s of CPU)\n  "
        ) + ", ".join(f"{kind} {n:,}" for kind, n in sorted(self.faults.items()))


main(prog_name="scripts/campaign")
