"""The targets of scripts/fuzz over their seeds, with no fuzzer."""

import importlib
import logging

import pytest
from fuzzing.catalogue import TARGETS
from fuzzing.target import Target

import einkorn as ek


@pytest.mark.parametrize("target", TARGETS.values(), ids=TARGETS)
def test_a_target_takes_its_seeds_whole_and_cut_short(target):
    seeds = target.seeds()
    assert seeds
    for data in [*seeds, seeds[0][: len(seeds[0]) // 2], b""]:
        target.check(data)


def refuse(data):
    raise ek.SchemaError


def try_an_import(data):
    with pytest.raises(ImportError):
        importlib.import_module("no_such_module")


def log_a_bug(data):
    logging.getLogger("einkorn").error("serving a client failed: KeyError")


def test_the_check_lets_only_einkorns_own_errors_pass():
    Target("own", refuse, list).check(b"")
    with pytest.raises(IndexError):
        Target("foreign", lambda data: data[0], list).check(b"")
    with pytest.raises(AssertionError, match="import no_such_module"):
        Target("import", try_an_import, list).check(b"")
    with pytest.raises(AssertionError, match="serving a client failed"):
        Target("logged", log_a_bug, list).check(b"")
