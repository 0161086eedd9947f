"""This measures what `import einkorn` costs, and how soon after it a first call is answered."""

import subprocess
import sys
from statistics import median

from ._model import Result, Target, Trial, Workload

PROGRAM = """
import time, trio
began = time.perf_counter()
import einkorn
print(time.perf_counter() - began)
"""
FIRST_CALL = """
import time
began = time.perf_counter()
import trio
after_trio = time.perf_counter()
import einkorn as ek
import os, sys

@ek.grain
class Counter:
    count: int = 0

    async def add(self, amount: int) -> int:
        self.count += amount
        return self.count

async def main():
    async with ek.open_system(sys.argv[1]) as system:
        assert await system.lookup(Counter, "one").add(3) == 3
        return time.perf_counter()

answered = trio.run(main)
for name, module in sys.modules.items():
    if name.partition(".")[0] == "einkorn":
        assert os.path.exists(module.__spec__.cached), f"{name} has no cached bytecode"
print(answered - began, answered - after_trio)
"""


def first_call_ms(trial: Trial) -> Result:
    """Time three programs, each on a new store, after one that may have to write the bytecode."""
    program = trial.folder / "first_call.py"
    program.write_text(FIRST_CALL, "utf-8")
    _, *times = (
        subprocess.check_output([sys.executable, program, trial.folder / f"store-{n}"]).split()
        for n in range(4)
    )
    whole, own = (1000 * median(map(float, column)) for column in zip(*times, strict=True))
    return {"whole": whole, "own": own}


def import_ms(trial: Trial) -> float:
    """The best of three, the first of which may have had to write the bytecode."""
    command = [sys.executable, "-c", PROGRAM]
    return 1000 * min(float(subprocess.check_output(command)) for _ in range(3))


WORKLOADS = [
    Workload("import", "`import einkorn`, after `import trio`", "ms", import_ms),
    Workload(
        "first-call",
        "From `import einkorn` to the first answered durable call",
        "ms",
        first_call_ms,
        figure="whole",
    ),
    Workload(
        "first-call-after-trio",
        "The first call, with trio already imported",
        "ms",
        first_call_ms,
        figure="own",
    ),
]
TARGETS = [Target("import", under=60)]
