"""Releases of an application's modules, one after another in this process."""

import sys
import textwrap
import types

import einkorn as ek

PRELUDE = """
import dataclasses, enum, typing
from dataclasses import dataclass
from typing import Any
import pydantic
import einkorn as ek

class Fields:
    async def put(self, **fields):
        for name, value in fields.items():
            setattr(self, name, value)

    async def get(self, name):
        value = getattr(self, name)
        return dict(value.items()) if isinstance(value, ek.Table) else value
"""


class Deployer:
    """`deploy(name=source, ...)` takes the last release's modules away, and runs these in order."""

    def __init__(self, monkeypatch):
        self._monkeypatch = monkeypatch
        self._loaded = []

    def __call__(self, **sources):
        while self._loaded:
            self._monkeypatch.delitem(sys.modules, self._loaded.pop())
        for name, source in sources.items():
            module = types.ModuleType(name)
            self._monkeypatch.setitem(sys.modules, name, module)
            self._loaded.append(name)
            exec(PRELUDE + textwrap.dedent(source), vars(module))
        return types.SimpleNamespace(**{name: sys.modules[name] for name in sources})


async def call(location, cls, method, *args, **kwargs):
    async with ek.open_system(location, classes=[cls]) as system:
        return await getattr(system.lookup(cls, "a"), method)(*args, **kwargs)
