"""Releases of a program, each run from its source as the module that replaces the last one."""

import sys
from contextlib import aclosing, contextmanager
from textwrap import dedent, indent
from types import ModuleType

import einkorn as ek
from einkorn.store import open_backend
from einkorn.supervision.declare import _spec

HEADER = """
import enum
from collections.abc import *
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from typing import *
import einkorn as ek
"""

METHODS = """
async def put(self, **fields):
    for name, value in fields.items():
        setattr(self, name, value)

async def get(self, name):
    value = getattr(self, name)
    return dict(value) if isinstance(value, ek.Table) else value

async def run(self, code):
    exec(code, globals() | {"self": self})
"""


def sack(fields, persist="", *, called="Sack"):
    """The source of a grain class with these members, whose fields a test can set and read."""
    body = indent(dedent(fields).replace("; ", "\n") + "\n" + METHODS, "    ")
    return f"@ek.grain\n@ek.persist({persist})\nclass {called}:\n{body}\n"


@contextmanager
def releasing():
    """Gives a function that runs pieces of source as a module, and returns that."""
    modules = []  # all are kept, so that nothing depends on when the collector runs

    def release(*sources, module="bank"):
        made = sys.modules[module] = ModuleType(module)
        modules.append(made)
        source = "\n".join([HEADER, *map(dedent, sources)])
        exec(compile(source, f"<{module}>", "exec", dont_inherit=True), vars(made))
        return made

    try:
        yield release
    finally:
        names = {module.__name__ for module in modules}
        modules.clear()
        for name in names:
            del sys.modules[name]
        for name in [name for name in _spec._latest if name.partition(".")[0] in names]:
            _spec._latest.pop(name, None)


async def call(location, cls, method, *args, key="a", **kwargs):
    async with ek.open_system(location, classes=[cls]) as system:
        return await getattr(system.lookup(cls, key), method)(*args, **kwargs)


async def contents(location, type="Sack"):
    """All that a refusal could have changed."""
    async with aclosing(await open_backend(location, "read")) as backend:
        ids = [await backend.resolve(type, key) for key in await backend.keys(type, "", None, 99)]
        grains = [await backend.load(type, id) for id in ids]
        mail = await backend.pending_mail(type, 99)
        return await backend.shapes(), await backend.aliases(), await backend.types(), grains, mail
