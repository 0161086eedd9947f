"""Runs a target under atheris. Import this first: it instruments einkorn as that is imported.

A run goes on after a finding, and keeps the first input for each place at which one was raised.
"""

import hashlib
import os
import random
import resource
import tempfile
import traceback

import atheris

from .mutation import mutate

# These decode nothing, and counting their branches would take most of the time.
_UNWATCHED = [
    *("einkorn.supervision", "einkorn.testing", "einkorn._bridge"),
    *("einkorn._core.codec.classes._annotations", "einkorn._core.codec.classes._catalogue"),
]

with atheris.instrument_imports(["einkorn"], _UNWATCHED, enable_loader_override=False):
    import einkorn.store.lmdb._verify  # noqa: F401  (it would load on first use)
    from einkorn._core.failures import leaves

    from .catalogue import TARGETS as TARGETS

_CAPS = ["-rss_limit_mb=512", "-timeout=5", "-max_len=16384"]
# libFuzzer looks at the memory only once a second, which is time enough to take all of a machine's.
_HARD_CAP_BYTES = 2 * 2**30


def _mutator(data, max_size, seed):
    def mutate_bytes(some):
        return atheris.Mutate(some, min(max_size, 2 * len(some) + 16))

    chance = random.Random(seed)
    if chance.random() < 0.3:
        return atheris.Mutate(data, max_size)
    return mutate(data, chance, mutate_bytes)[:max_size]


def _keep(error, data, folder):
    leaf = next(leaves(error))
    place = traceback.extract_tb(leaf.__traceback__)[-1:]
    name = hashlib.sha256(f"{type(leaf)} {place}".encode()).hexdigest()[:12]
    if not (folder / name).exists():
        (folder / name).write_bytes(data)
        report = "".join(traceback.format_exception(error))
        (folder / f"{name}.txt").write_text(report, errors="backslashreplace")


def run(target, seconds, folder, scratch):
    """For a process of its own, which libFuzzer ends with no clean-up."""
    corpus, findings, tempfile.tempdir = folder / "corpus", folder / "findings", scratch
    with open(folder / "log.txt", "w") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    for number, seed in enumerate(target.seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)

    def check(data):
        try:
            target.check(data)
        except Exception as error:
            _keep(error, data, findings)

    resource.setrlimit(resource.RLIMIT_DATA, (_HARD_CAP_BYTES, _HARD_CAP_BYTES))
    flags = [f"-artifact_prefix={findings}/", f"-max_total_time={seconds}", "-print_final_stats=1"]
    atheris.Setup([target.name, str(corpus), *_CAPS, *flags], check, custom_mutator=_mutator)
    atheris.Fuzz()
