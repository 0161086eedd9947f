"""The benchmarks still run, and their checks of the results pass. Speeds are not judged here."""

from processes import ROOT, python

# The command itself would refuse a temporary folder that is in memory.
PROGRAM = """
import pathlib, sys
from benchmarks.__main__ import measure, select, tables

print(tables(measure(select(sys.argv[2:]), 1, 0.1, pathlib.Path(sys.argv[1]))))
"""


def test_workloads_of_each_group_are_measured_and_compared(tmp_path):
    names = ["ask", "durable-hot", "busy-hot", "slow-256"]
    report = python("-c", PROGRAM, tmp_path, *names, cwd=ROOT).stdout
    assert all(f"| `{name}` |" in report for name in names)
    assert "| `busy-hot` / `durable-hot` |" in report
    assert "`sqlite`" not in report
