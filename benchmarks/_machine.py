"""What the figures were measured on."""

import os
import platform
import re
import sqlite3
import subprocess
from importlib.metadata import version
from pathlib import Path
from statistics import median
from tempfile import TemporaryFile
from time import perf_counter

import click

from ._model import ROOT
from .peers import PEERS, version_of


def _system_file(path: str) -> str:
    try:
        return Path(path).read_text()
    except OSError:
        return ""


def file_system(folder: Path) -> str:
    mounts = map(str.split, _system_file("/proc/mounts").splitlines())
    kinds = {Path(point.replace("\\040", " ")): kind for _, point, kind, *_ in mounts}
    nearest = (kinds[path] for path in (folder, *folder.parents) if path in kinds)
    return next(nearest, "an unknown file system")


def real_disk(data: Path) -> Path:
    data = data.resolve()
    if (kind := file_system(data)) in ("tmpfs", "ramfs"):
        raise click.UsageError(f"{data} is on {kind}, where a sync is free; give --data on a disk")
    try:
        data.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise click.UsageError(f"cannot make {data}: {error.strerror}") from None
    return data


def _sync_milliseconds(folder: Path) -> float:
    times = []
    with TemporaryFile(dir=folder) as file:
        for _ in range(200):
            os.pwrite(file.fileno(), os.urandom(4096), 0)
            began = perf_counter()
            getattr(os, "fdatasync", os.fsync)(file.fileno())
            times.append(perf_counter() - began)
    return median(times) * 1000


def describe_code() -> str:
    """Name the commit that is checked out, and say so if the code differs from it."""

    def git(*arguments: str) -> str:
        return subprocess.check_output(["git", *arguments], cwd=ROOT, text=True).strip()

    try:
        commit = git("rev-parse", "--short", "HEAD")
        changed = git("status", "--porcelain", "--", ":!docs", ":!benchmarks/RESULTS.md")
    except (OSError, subprocess.CalledProcessError):
        return f"einkorn {version('einkorn')}, at an unknown commit"
    return f"commit `{commit}`" + (" with uncommitted changes" if changed else "")


def describe(folder: Path) -> str:
    model = re.search(r"model name\s*: (.+)", _system_file("/proc/cpuinfo"))
    libraries = ", ".join(f"{name} {version(name)}" for name in ("trio", "lmdb", "msgpack"))
    libraries += "".join(f", {peer} {version_of(peer)}" for peer in PEERS if version_of(peer))
    return (
        f"{os.cpu_count()} cores ({model[1] if model else platform.machine()}), "
        f"{platform.system()}, {file_system(folder)} on a disk that syncs a page in "
        f"{_sync_milliseconds(folder):.2f} ms.\n"
        f"Python {platform.python_version()}, {libraries}, SQLite {sqlite3.sqlite_version}."
    )
