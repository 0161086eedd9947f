"""A target, and the property that holds for all of them."""

import logging
import sys
from collections.abc import Callable
from contextlib import contextmanager, suppress
from typing import NamedTuple
from zoneinfo import ZoneInfo

import einkorn as ek
from einkorn._core.portable import RemoteTraceback

# A value with a named time zone has the standard library look for it in this package.
_MAY_BE_IMPORTED = ("tzdata",)
_LOGGED_BUGS = ("serving a client failed",)

with suppress(KeyError):
    ZoneInfo("Nowhere")  # for the modules that it needs to look there


class Target(NamedTuple):
    name: str
    decode: Callable[[bytes], object]
    seeds: Callable[[], list[bytes]]

    def check(self, data):
        """Raises whatever came out that is not einkorn's own, or says what else was wrong."""
        watch = _Watch()
        sys.meta_path.insert(0, watch)
        logging.getLogger("einkorn").addHandler(watch)
        try:
            with own_errors():
                self.decode(data)
        finally:
            logging.getLogger("einkorn").removeHandler(watch)
            sys.meta_path.remove(watch)
        assert not watch.complaints, watch.complaints[0]


class _Watch(logging.Handler):
    def __init__(self):
        super().__init__()
        self.complaints = []

    def find_spec(self, name, path, target=None):
        if name.partition(".")[0] not in _MAY_BE_IMPORTED:
            self.complaints.append(f"it tried to import {name}")

    def emit(self, record):
        if (line := record.getMessage()).startswith(_LOGGED_BUGS):
            self.complaints.append(line)


@contextmanager
def own_errors():
    """An exception that the bytes hold is a result like any other."""
    try:
        yield
    except ek.EinkornError:
        pass
    except Exception as error:
        last = error
        while last.__cause__ is not None:
            last = last.__cause__
        if not isinstance(last, RemoteTraceback):
            raise
