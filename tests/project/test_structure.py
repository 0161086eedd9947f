"""The source keeps the shape that docs/internals/architecture.md describes."""

import os

import grimp
import pytest
from processes import ROOT

LARGEST_CYCLE = 6
FULLEST_FOLDER = 15


@pytest.fixture(scope="module")
def imports():
    """Those for typing, and those inside functions, count too."""
    return grimp.build_graph("einkorn", cache_dir=None)


def test_no_import_cycle_is_large_or_spans_folders(imports):
    def folder_of(module):
        return module if imports.find_children(module) else module.rpartition(".")[0]

    for module in imports.modules:
        cycle = imports.find_upstream_modules(module) & imports.find_downstream_modules(module)
        cycle.add(module)
        assert len(cycle) <= LARGEST_CYCLE, sorted(cycle)
        assert len(set(map(folder_of, cycle))) == 1, sorted(cycle)


def test_no_folder_is_crowded():
    for folder, folders, files in os.walk(ROOT / "src" / "einkorn", followlinks=True):
        entries = set(folders + files) - {"__init__.py", "__pycache__", "py.typed"}
        assert len(entries) <= FULLEST_FOLDER or "__pycache__" in folder, folder
