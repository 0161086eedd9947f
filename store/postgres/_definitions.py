"""The SQL that makes a store's tables, views and functions, or brings them up to date.

A new store is made as one of format 1 and upgraded in the same statement, so the two cannot differ.
An upgrade runs additions.sql and replaces every function and view, whichever revision it finds. A
script for each step from one revision to the next was rejected: each would restate the functions.
"""

import re
from importlib.resources import files

from .._change import MAIL_PER_SWEEP, SLOTS_PER_SWEEP
from .._records import RECORDS_PER_SWEEP
from .._records.revisions import LANES

FORMAT = 2
UNFINISHED = 0  # the format of a store while it is being copied into
# Raise this with every change to the scripts, or the change reaches no store that exists.
REVISION = 11  # format 1 had none, which counts as 0
FIRST_WITH_RECORDS = 8

SHARDS = 64  # of each class, in a new store

_SCRIPTS = (
    "additions.sql",
    "capsules.sql",
    "members.sql",
    "records.sql",
    "revisions.sql",
    "erasure.sql",
    "commit.sql",
    "reads.sql",
)

# A function's plans are cached, and one made while a table was empty must still suit it when it
# is huge. These settings leave the planner only the indexes, and end with the function.
_RULED_OUT = "seqscan", "bitmapscan", "sort", "hashjoin", "mergejoin"
PLANNER_SETTINGS = ["jit = off", *(f"enable_{plan} = off" for plan in _RULED_OUT)]
_SETTINGS = " set ".join(
    ["set search_path from current", "plan_cache_mode = force_generic_plan", *PLANNER_SETTINGS]
)

# A name cannot be a parameter; `parse_url` has let only a plain one through. The catalogue is
# queried as tables, since its caches may be older than the lock.
_CREATE = """
do $create$ begin
    perform pg_advisory_xact_lock(hashtextextended('einkorn {schema}', 0));
    if not exists (select from pg_namespace where nspname = '{schema}') then
        create schema "{schema}";
    elsif exists (
        select from pg_class join pg_namespace n on n.oid = relnamespace where nspname = '{schema}'
    ) then
        return;
    end if;
    set local search_path = "{schema}", pg_temp;
    {tables}
    {definitions}
    insert into einkorn_store (format, shards, revision) values ({format}, {shards}, {revision});
end $create$
"""

# Every join locks the store's row first, so none comes between the look at the nodes and the end.
# A function's signature may have changed, so it is dropped, unless a view or an index needs it.
_UPGRADE = """
do $upgrade$ declare
    outdated regprocedure;
begin
    set local search_path = "{schema}", pg_temp;
    perform pg_advisory_xact_lock(hashtextextended('einkorn {schema}', 0));  -- one at a time
    if (select {stored_revision} from einkorn_store s) >= {revision} then
        return;
    end if;
    set local lock_timeout = '10s';
    lock table einkorn_store in access exclusive mode;
    if exists (select from pulses where place = here()) then
        return;
    end if;
    delete from nodes;  -- those that a restored dump lists
    for outdated in
        select p.oid from pg_proc p join pg_namespace n on n.oid = pronamespace
        where nspname = '{schema}' and proname = any('{{{functions}}}') and not exists (
            select from pg_depend where refclassid = 'pg_proc'::regclass and refobjid = p.oid
        )
    loop
        execute format('drop function %s', outdated);
    end loop;
    drop type if exists {types};
    {definitions}
    update einkorn_store set revision = {revision},
        format = case format when {unfinished} then format else {format} end;
end $upgrade$
"""

STORED_REVISION = "coalesce((to_jsonb(s) ->> 'revision')::bigint, 0)"  # of `einkorn_store s`


def creation(schema: str, format: int) -> str:
    """Write the statement that makes a store, unless the schema holds anything."""
    return _CREATE.format(
        schema=schema,
        tables=_script("tables.sql"),
        definitions=_definitions(),
        format=format,
        shards=SHARDS,
        revision=REVISION,
    )


def upgrading(schema: str) -> str:
    """Write the statement that upgrades a store, unless it is up to date or has a node."""
    definitions = _definitions()
    return _UPGRADE.format(
        schema=schema,
        stored_revision=STORED_REVISION,
        functions=",".join(re.findall(r"(?m)^create or replace function (\w+)", definitions)),
        types=", ".join(re.findall(r"(?m)^create type (\w+)", definitions)),
        definitions=definitions,
        format=FORMAT,
        unfinished=UNFINISHED,
        revision=REVISION,
    )


def _definitions() -> str:
    text = "\n".join(map(_script, _SCRIPTS)).replace("/* settings */", _SETTINGS)
    text = text.replace("/* slots per sweep */", str(SLOTS_PER_SWEEP))
    text = text.replace("/* lanes */", str(LANES))
    text = text.replace("/* records per sweep */", str(RECORDS_PER_SWEEP))
    return text.replace("/* mail per sweep */", str(MAIL_PER_SWEEP))


def _script(name: str) -> str:
    return (files(__package__) / "sql" / name).read_text("utf-8")
