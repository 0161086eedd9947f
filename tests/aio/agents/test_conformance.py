import os
import re
from pathlib import Path

from processes import ROOT, python


def test_each_cell_of_the_suite_of_pydantic_ai_is_supported(full):
    """It has a process of its own, as pytest-trio would take its tests for trio's."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    env["PYDANTIC_AI_REQUIRE_CONFORMANCE_EXTRAS"] = "1"
    options = ["-q", "--noconftest", "-o", "trio_mode=false", "-p", "no:cacheprovider"]
    cells = [] if full else ["-k", "emit_in_unit or ModelFallback or concurrent"]
    suite = Path(__file__).with_name("conformance.py")
    summary = python("-m", "pytest", *options, *cells, suite, cwd=ROOT, env=env).stdout
    passed = int(re.search(r"^(\d+) passed(, \d+ deselected)? in", summary, re.M)[1])
    assert passed >= (14 if full else 3)
