"""Opens a class's grains for a command: by its stored shape, with APP for what that cannot read."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import click

from einkorn._system.data._reader import StoreSource, open_reader
from einkorn.grains import grain_spec
from einkorn.grains.data._shape_rows import read_by_shape
from einkorn.grains.data._stored_class import StoredClass

from ..._access import finding
from ..._app import App
from ..._command import Problem
from ..._keys import check_type

app_option = click.option(
    "--app", metavar="APP", help="Your code. Only grains of an older version need it."
)


@asynccontextmanager
async def opening(store: str) -> AsyncIterator[StoreSource]:
    with finding(store):
        async with open_reader(store) as reader:
            yield reader._source


def needs_app(why: object) -> Problem:
    return Problem(f"{why}; add --app APP, the file or module that defines the class")


async def open_class(source: StoreSource, type: str, app: App | None) -> StoredClass:
    """Prepare to read a class, by any name that it has had. One with no grain yet will do."""
    catalog = await source.catalog([type])
    if app is not None:
        return await StoredClass.of(source, catalog, grain_spec(app.grain_class(type), "--app"))
    if catalog.aliases.get(type, type) not in {*catalog.shapes, *catalog.stored}:
        await check_type(source.backend, type)
    return StoredClass(await read_by_shape(source, type), None, needs_app)
