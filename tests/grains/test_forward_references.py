"""Unquoted annotations that name what is defined later, or only for type checkers.

Python 3.14 allows them as they are, and earlier versions after an import from `__future__`.
"""

import sys
import types

import pytest
from hosting import Run
from processes import python

import einkorn as ek

SOURCE = """
import dataclasses, enum, typing
import attrs, pydantic
import einkorn as ek

if typing.TYPE_CHECKING:
    from elsewhere import Hint

@ek.grain
class Shelf:
    LIMIT: typing.ClassVar[Hint] = 3
    next: Shelf | None = None
    crates: ek.Table[str, Crate] = ek.Table()

    async def put(self, crate: Crate | list[Hint], note: Hint = None) -> Hint:
        self.crates["a"] = crate

    async def weigh(self, pair: Pair, row: Row) -> int:
        return pair.tag.grams + row["tag"].grams

    async def list(self) -> list[Crate]:
        return [*self.crates.values()]

@ek.actor
class Porter:
    def __init__(self, boss: Porter | None = None, hint: Hint = None):
        self.boss = boss

    async def carry(self, tag: Tag) -> Tag | Hint:
        return tag

@dataclasses.dataclass
class Crate:
    box: Box
    hint: Hint = None

@attrs.define
class Box:
    pair: Pair | Hint

class Pair(typing.NamedTuple):
    tag: Tag
    row: Row | None = None

class Row(typing.TypedDict, total=False):
    tag: Tag
    label: Label

class Label(pydantic.BaseModel):
    tint: Tint

class Tint(enum.Enum):
    RED = 1

@dataclasses.dataclass
class Tag:
    grams: int
"""
if sys.version_info < (3, 14):
    SOURCE = "from __future__ import annotations" + SOURCE


@pytest.fixture
def app(monkeypatch):
    module = types.ModuleType("forward")
    monkeypatch.setitem(sys.modules, "forward", module)
    exec(SOURCE, vars(module))
    return module


async def test_classes_of_every_kind_are_found_through_them(location, app):
    row = {"tag": app.Tag(2), "label": app.Label(tint=1)}
    crate = app.Crate(app.Box(app.Pair(app.Tag(1), row)))
    async with ek.open_system(location, classes=[app.Shelf]) as system:
        await system.lookup(app.Shelf, "a").put(crate)
    async with ek.open_system(location, classes=[app.Shelf]) as system:
        assert await system.lookup(app.Shelf, "a").list() == [crate]
        porter = await system.spawn(app.Porter, hint=1)
        assert await porter.carry(app.Tag(3)) == app.Tag(3)


def test_the_command_line_reads_arguments_by_them(tmp_path):
    (tmp_path / "app.py").write_text(SOURCE)
    words = "Shelf", "a", "weigh", '{"tag": {"grams": 1}}', '{"tag": {"grams": 2}}'
    with Run("app.py", "--store", "store", cwd=tmp_path) as node:
        node.expect("osting")
        done = python("-m", "einkorn", "call", *words, "--store", "store", cwd=tmp_path)
    assert done.stdout.strip() == "3"
