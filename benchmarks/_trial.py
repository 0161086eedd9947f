"""Each trial has a fresh process, so that none inherits the heap or the threads of another."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import click
import trio

from . import WORKLOADS
from ._model import Trial, Workload

ROOT = Path(__file__).parents[1]


def run_trial(workload: Workload, data: Path, seconds: float) -> float:
    with TemporaryDirectory(dir=data) as folder, TemporaryDirectory(dir=data) as switches:
        env = _slow_disk(switches, workload.sync_delay_ms) if workload.sync_delay_ms else None
        command = [sys.executable, "-m", __name__, workload.name, folder, str(seconds)]
        done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)
    if done.returncode:
        raise click.ClickException(f"{workload.name} failed:\n{done.stderr}")
    return float(done.stdout)


def _slow_disk(folder: str, milliseconds: float) -> dict[str, str]:
    from tests.support.disk_faults import DiskFaults

    try:
        faults = DiskFaults.build(folder)
    except FileNotFoundError:
        raise click.ClickException("the slow disk needs a C compiler named cc") from None
    faults.delay_syncs(milliseconds)
    return faults.env


if __name__ == "__main__":
    name, folder, seconds = sys.argv[1:]
    print(trio.run(WORKLOADS[name].measure, Trial(Path(folder), float(seconds))))
