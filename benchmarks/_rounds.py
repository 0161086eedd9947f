"""Running workloads in interleaved rounds, so that a noisy minute harms them all alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

from rich.console import Console
from rich.progress import track

from . import baseline, peers
from ._catalog import GROUPS, MODULES, WORKLOADS
from ._model import ROOT, Result, Workload
from ._trial import TrialFailed, run_trial


@dataclass
class Run:
    figures: dict[str, list[float]] = field(default_factory=dict)  # one for each round
    absent: list[str] = field(default_factory=list)  # workloads of peers that are not installed
    failed: list[str] = field(default_factory=list)

    def record(self, workloads: Sequence[Workload], result: Result) -> None:
        for workload in workloads:
            value = result[workload.figure or ""] if isinstance(result, Mapping) else result
            self.figures.setdefault(workload.name, []).append(value)

    def discard(self, workloads: Sequence[Workload]) -> None:
        """Note that their trial failed, and drop the figures of its earlier rounds."""
        for workload in workloads:
            self.failed.append(workload.name)
            self.figures.pop(workload.name, None)


def select(names: Sequence[str], *, with_peers: bool = True) -> list[str]:
    """A group brings its workloads, and a workload its peers, which run right after it."""
    chosen = set(names or WORKLOADS)
    for group in chosen & GROUPS.keys():
        chosen.update(workload.name for workload in GROUPS[group].WORKLOADS)
    found = [w for w in WORKLOADS.values() if {w.name, w.task} & chosen]
    order = list(WORKLOADS)
    found.sort(key=lambda workload: order.index(workload.task))
    return [w.name for w in found if with_peers or w.peer not in peers.PEERS]


def measure(names: Sequence[str], rounds: int, seconds: float, data: Path) -> Run:
    """A trial that fails is shown and left out, so that it does not cost the whole run."""
    run, console = Run(), Console(stderr=True)
    sharing: dict[object, list[Workload]] = {}
    for workload in map(WORKLOADS.__getitem__, names):
        if workload.peer in peers.PEERS and peers.version_of(workload.peer) is None:
            run.absent.append(workload.name)
        else:
            key = workload.name if workload.figure is None else workload.measure
            sharing.setdefault((key, workload.peer, workload.sync_delay_ms), []).append(workload)
    trials = list(sharing.values())
    repeated = [workloads for workloads in trials if not workloads[0].once]
    for _ in range(rounds - 1):
        repeated.reverse()  # so that no contestant always goes first
        trials += repeated
    with TemporaryDirectory(dir=data) as folder:
        release = cache(partial(baseline.unpack, Path(folder).resolve()))
        for workloads in track(
            trials, "Measuring", console=console, disable=not console.is_terminal
        ):
            first, source = workloads[0], ROOT / "src"
            if first.name in run.failed:
                continue
            if first.peer == baseline.NAME:
                first, source = WORKLOADS[first.task], release()
            try:
                run.record(workloads, run_trial(first, MODULES[first.name], source, data, seconds))
            except TrialFailed as error:
                console.out(f"{workloads[0].name} failed:\n{error}", highlight=False)
                run.discard(workloads)
    return run
