"""Each trial has a fresh process, so that none inherits the heap or the threads of another."""

import inspect
import json
import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

import trio

from ._model import ROOT, Result, Trial, Workload, check

_LONGEST_TRIAL = 900


class TrialFailed(Exception):
    pass


def run_trial(workload: Workload, module: str, source: Path, data: Path, seconds: float) -> Result:
    """Run a workload that `module` lists, on the einkorn in the folder `source`."""
    with TemporaryDirectory(dir=data) as folder, TemporaryDirectory(dir=data) as switches:
        env = _slow_disk(switches, workload.sync_delay_ms) if workload.sync_delay_ms else os.environ
        env = {**env, "PYTHONPATH": str(source)}
        env.pop("PYTHONDONTWRITEBYTECODE", None)  # or each trial would compile it all again
        command = [sys.executable, "-m", __name__, module, workload.name, folder, str(seconds)]
        limit = _LONGEST_TRIAL + 10 * seconds
        try:
            done = subprocess.run(
                command, cwd=ROOT, env=env, capture_output=True, text=True, timeout=limit
            )
        except subprocess.TimeoutExpired:
            raise TrialFailed(f"it did not end within {limit:g} s") from None
    if done.returncode:
        raise TrialFailed(done.stderr)
    result: Result = json.loads(done.stdout.splitlines()[-1])
    return result


def _slow_disk(folder: str, milliseconds: float) -> dict[str, str]:
    from tests.support.disk_faults import DiskFaults

    try:
        faults = DiskFaults.build(folder)
    except FileNotFoundError:
        raise TrialFailed("the slow disk needs a C compiler named cc") from None
    faults.delay_syncs(milliseconds)
    return faults.env


def _check_source(source: str) -> None:
    """Fail if any part of einkorn came from elsewhere, as an installed copy would let it."""
    parts = [module for name, module in sys.modules.items() if name.partition(".")[0] == "einkorn"]
    strays = [
        part.__file__ for part in parts if not Path(part.__file__ or "").is_relative_to(source)
    ]
    check(f"the modules from outside {source}", strays, [])


if __name__ == "__main__":
    module, name, folder, seconds = sys.argv[1:]
    [measure] = [w.measure for w in import_module(module).WORKLOADS if w.name == name]
    trial = Trial(Path(folder), float(seconds))
    on_trio = inspect.iscoroutinefunction(measure)
    print(json.dumps(trio.run(measure, trial) if on_trio else measure(trial)))
    _check_source(os.environ["PYTHONPATH"])
