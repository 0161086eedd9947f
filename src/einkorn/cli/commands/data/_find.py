"""Defines `einkorn grains find`."""

from collections.abc import Iterable, Sequence
from itertools import chain, islice

import click

from einkorn._core.text import printable
from einkorn.grains.data._stored_class import StoredClass
from einkorn.grains.data.queries._collecting import Found
from einkorn.grains.data.queries._criteria import Criteria
from einkorn.grains.data.queries._search import Search
from einkorn.grains.data.queries._stream import BATCH, MAX_PAGE
from einkorn.grains.data.queries._words import read_criteria
from einkorn.store import Snapshot

from ..._app import load_app
from ..._command import Problem, examples, store_command, wants_json
from ..._keys import complete_type
from ..._listing import KEY, Column, Listing
from ..._options import limit_option, names
from ..._output import progress_count, report
from ._plain import cell, plain
from ._stored import app_option, needs_app, open_class, opening


@click.command(
    epilog=examples(
        "einkorn grains find Order status=open total__gt=100 --order-by -placed",
        "einkorn grains find Order placed__gte=7d status__in=open,paid --count",
        "einkorn grains find Customer address__city='New York' phone=null --json",
    )
)
@click.argument("type", shell_complete=complete_type)
@click.argument("conditions", nargs=-1, metavar="[CONDITION]...")
@click.option(
    "--order-by",
    multiple=True,
    metavar="FIELD",
    help="Sort by these, with commas between; -FIELD descends. Default: key.",
)
@click.option("--count", is_flag=True, help="Print only how many there are.")
@click.option("--explain", is_flag=True, help="Print only the index that it would use.")
@limit_option(None)
@app_option
@store_command
async def find(
    store: str,
    type: str,
    conditions: tuple[str, ...],
    order_by: tuple[str, ...],
    count: bool,
    explain: bool,
    limit: int | None,
    app: str | None,
) -> None:
    """List the grains whose fields meet all the conditions.

    A CONDITION is FIELD=VALUE. The field may go on into a value class, as address__city, and may
    end in __ne, __lt, __lte, __gt, __gte, __in, __startswith or __contains.
    """
    if count and explain:
        raise click.UsageError("give either --count or --explain")
    order = tuple(name for given in order_by for name in names(given))
    code = None if app is None else load_app(app)
    async with opening(store) as source:
        stored = await open_class(source, type, code)
        async with source.backend.snapshot() as view:
            criteria = await _read_criteria(view, stored, conditions, order)
            search = Search(view, stored, criteria, await stored.indexes(view))
            if explain:
                _explain(search)
                return
            with progress_count(f"Reading {stored.type}") as stored.on_read:
                found = await (search.count() if count else _find(search, limit))
    if isinstance(found, int):
        total = found if limit is None else min(found, limit)
        report({"count": total}, str(total))
    else:
        _print_rows(stored, found)


async def _read_criteria(
    view: Snapshot, stored: StoredClass, words: Sequence[str], order: tuple[str, ...]
) -> Criteria:
    if stored.shape.is_a_guess and (words or order):
        raise needs_app(f"the store is of format 1, and does not have the types of {stored.type}")
    try:
        return await read_criteria(view, stored, words, order)
    except (ValueError, TypeError) as error:
        raise Problem(str(error), 2) from None


def _explain(search: Search) -> None:
    index = search.plan and [path.name for path in search.plan.index.paths]
    how = "It looks the keys up." if search.looks_up_keys else "It reads every grain."
    report({"index": index}, f"It uses the index of {', '.join(index)}." if index else how)


async def _find(search: Search, limit: int | None) -> Iterable[Found]:
    """Find the rows, which can then be taken with no snapshot, however slowly."""
    if limit is not None and limit <= MAX_PAGE:
        return (await search.first(limit)).rows
    sorter = await search.sort()
    return islice(chain.from_iterable(iter(lambda: sorter.take(BATCH), [])), limit)


def _print_rows(stored: StoredClass, rows: Iterable[Found]) -> None:
    def column(name: str) -> Column:
        return Column(printable(name), lambda row: row["fields"][name], give=1)

    columns = [KEY, *map(column, stored.plain)]
    listing, write = Listing(columns, "No grains match."), plain if wants_json() else cell
    for row in rows:
        fields = {name: write(value) for name, value in stored.values(row.key, row.slots).items()}
        listing.add({"key": row.key, "id": row.id, "fields": fields})
    listing.close()
