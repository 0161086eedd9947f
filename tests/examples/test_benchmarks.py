"""The benchmarks still run, and their checks of the results pass. Speeds are not judged here."""

import re
from xml.etree import ElementTree

import pytest
from click.testing import CliRunner
from processes import ROOT, python

# The command itself would refuse a temporary folder that is in memory.
PROGRAM = """
import pathlib, sys
from benchmarks.__main__ import measure, select, tables

names = select(sys.argv[2:], with_peers=False)
print(tables(measure(names, 1, 0.1, pathlib.Path(sys.argv[1]))))
"""
ASKS = {
    "ask": [300.0, 310.0, 900.0],
    "ask:nigrains": [100.0, 100.0, 100.0],
    "ask:xoscar": [250.0, 250.0, 250.0],
    "ask:casty": [10.0, 10.0, 10.0],
    "ask:pykka": [1.0, 1.0, 1.0],
}


@pytest.fixture
def command(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks import __main__, _rounds

    return __main__, _rounds.Run


def test_workloads_of_each_group_are_measured_and_compared(tmp_path):
    names = ["ask", "big", "durable-hot", "busy-hot", "slow-256", "ask-p50", "ask-p99"]
    report = python("-c", PROGRAM, tmp_path, *names, cwd=ROOT).stdout
    assert all(f"| `{name}` |" in report for name in names)
    assert "| `busy-hot` / `durable-hot` |" in report
    assert "sqlite3" not in report
    assert "not measured" not in report


@pytest.mark.full
def test_the_baseline_runs_the_same_workloads_beside_the_checkout(tmp_path):
    names = ["durable-dict", "transfers", "first-call"]
    report = python("-c", PROGRAM, tmp_path, *names, cwd=ROOT).stdout
    assert all(f"| `{name}` / `{name}:baseline` |" in report for name in names)
    assert "not measured" not in report


@pytest.mark.full
def test_transactions_are_measured_on_each_store_beside_sql(tmp_path):
    report = python("-c", PROGRAM, tmp_path, "atomic", cwd=ROOT).stdout
    assert "| `atomic-10` / `atomic-10:sqlite3` |" in report
    assert "| `atomic-pg-10000` / `atomic-pg-10000:psycopg` |" in report
    assert "| `atomic-3-checkout` |" in report
    assert "not measured" not in report


@pytest.mark.full
def test_workflows_are_measured(tmp_path):
    report = python("-c", PROGRAM, tmp_path, "workflows", cwd=ROOT).stdout
    assert "| `runs-aio` | The same, on asyncio |" in report
    assert "| `sleepers-start-many` / `sleepers-start-few` |" in report
    assert "Failed" not in report


def test_a_trial_fails_if_einkorn_came_from_elsewhere(command, tmp_path):
    from benchmarks._trial import TrialFailed, run_trial

    main, _ = command
    with pytest.raises(TrialFailed, match="the modules from outside"):
        run_trial(main.WORKLOADS["ask"], "benchmarks.in_memory", tmp_path, tmp_path, 0.1)


def test_the_pause_among_idle_grains_includes_a_full_collection(tmp_path):
    program = """
import gc, pathlib, sys, time, trio
from benchmarks import _model, idle

idle.SECONDS_WATCHED = 0.01
gc.disable()
gc.callbacks.append(lambda phase, about: about["generation"] == 2 and time.sleep(0.1))
print(trio.run(idle.pauses, _model.Trial(pathlib.Path(sys.argv[1]), 0.1), 300)["idle"])
"""
    assert float(python("-c", program, tmp_path, cwd=ROOT).stdout) > 190


@pytest.mark.parametrize(
    ("table", "rows"),
    [
        (
            "headline",
            [
                "| 400 | `transfers:baseline` 200 | 2.00 |  | at least 2 | yes |",
                "| 400 | `first-call:baseline` 200 | 2.00 |  | at most 0.6 | **no** |",
            ],
        ),
        (
            "data-and-workflows",
            [
                "| 400 | `page-10k` 400 | 1.00 |  | at most 2 | yes |",
                "| 400 | `steps:dbos` 400 | 1.00 |  | at least 5 | **no** |",
            ],
        ),
    ],
)
def test_writing_a_table_leaves_the_rest_of_the_page(command, monkeypatch, tmp_path, table, rows):
    from benchmarks._report import PAGE

    main, Run = command
    page, before = tmp_path / "RESULTS.md", PAGE.read_text()
    page.write_text(before)

    def measure(names, *_):
        assert "ask:pykka" not in names
        return Run({name: [200.0 if name.endswith(":baseline") else 400.0] for name in names})

    monkeypatch.setattr("benchmarks._report.PAGE", page)
    monkeypatch.setattr(main, "CHART", tmp_path / "performance.svg")
    monkeypatch.setattr(main, "measure", measure)
    monkeypatch.setattr(main._environment, "is_current", lambda: True)
    monkeypatch.setattr(main._machine, "real_disk", lambda _: tmp_path)
    assert CliRunner().invoke(main.main, [f"--{table}", "--write"]).exit_code == 0

    markers = f"<!-- (?:begin|end) {table} -->"
    above, written, below = re.split(markers, page.read_text())
    assert [above, below] == re.split(markers, before)[::2]
    assert not main.CHART.exists()
    assert [row for row in rows if row not in written] == []
    assert "Measured on " in written
    assert "not measured" not in written


async def test_a_trial_whose_time_a_stall_used_up_still_has_a_rate(command):
    from benchmarks._load import keep_calling, keep_doing

    made = []

    async def call():
        made.append("call")

    assert (await keep_calling([call, call], seconds=0)).calls == 2
    assert keep_doing(lambda: made.append("action"), seconds=0).calls == 1
    assert made == ["call", "call", "action"]


def test_a_target_is_judged_by_the_median_ratio_to_the_best_peer(command):
    main, Run = command
    row = "| `ask` / `ask:xoscar`, the best peer | 1.24 | 1.20 to 3.60 | at least 1.5 | **no** |"
    assert row in main.tables(Run(ASKS))


def test_a_target_is_not_met_by_the_absence_of_a_peer(command):
    main, Run = command
    figures = {name: values for name, values in ASKS.items() if name != "ask:xoscar"}
    report = main.tables(Run(figures, absent=["ask:xoscar"]))
    assert "| at least 1.5 | **not measured** |" in report
    assert "Not installed, so not measured: `ask:xoscar`." in report


def test_the_bars_of_the_chart_are_in_proportion_to_the_medians(command):
    main, _ = command
    bars = ElementTree.fromstring(main.chart(ASKS)).findall("{*}g/{*}rect")
    widths = [float(bar.get("width")) for bar in bars]
    assert [310 * width / widths[0] for width in widths[:4]] == pytest.approx([310, 250, 100, 10])


def test_importing_einkorn_loads_nothing_that_only_some_programs_need():
    loaded = set(python("-c", "import sys, einkorn; print(*sys.modules)").stdout.split())
    assert not loaded & {"asyncio", "click", "lmdb", "psycopg", "einkorn.store.tools._copy"}
