"""The statements that read. The frequent ones call reads.sql, whose plans the server keeps."""

from ..connection._binary import blobs, floats, ints
from ._reader import Lookup

LOAD = Lookup("select * from @.load_grains($1, $2)", (blobs, ints))
LOAD_PAGE = Lookup(
    "select * from @.load_pages($1, $2, $3, $4, $5)", (blobs, ints, blobs, ints, ints)
)
RESOLVE = Lookup("select * from @.resolve_names($1, $2)", (blobs, blobs))
STORED_REPLY = Lookup("select * from @.find_outcomes($1, $2, $3, $4)", (blobs, ints, blobs, floats))
DUE_MAIL = Lookup("select * from @.due_mail($1, $2, $3, $4, $5)", (blobs, ints, floats, ints, ints))
STREAM_ENDS = Lookup("select * from @.stream_ends($1, $2, $3)", (blobs, ints, blobs))
RECORD = Lookup("select * from @.find_records($1, $2)", (blobs, blobs))
RECORDS = "select * from @.read_records($1, $2, $3, $4, $5, $6)"
FIND_NAMES = "select * from @.find_names($1, $2, $3, $4)"
REPLIES = "select * from @.read_outcomes($1, $2, $3, $4, $5)"
SEARCH_TOMBSTONES = "select * from @.search_tombstones($1, $2, $3, $4)"
DUE_RECEIVERS = "select * from @.due_receivers($1, $2, $3, $4, $5)"

# Null while the commit could still go through: until the node has raised its epoch, or is dead.
IS_WRITTEN = """
    select coalesce(
        (select committed from @.nodes where id = $1 and epoch > $2),
        (select max(committed) from @.departures where node = $1)
    ) = $3
"""
ANSWER = """
    select what, which, amount, label from @.answers where node = $1 and seq = $2 order by place
"""

BACKLOG = "select tells, parked from @.backlog"
TYPES = "select name from @.classes where stored order by name"
ALIASES = """
    select n.name, c.name from @.class_names n join @.classes c on number = class
    where n.name <> c.name
"""
MAIL_TYPES = """
    select name from @.classes,
        lateral (select from @.mail where class = number order by id limit 1) pending
    order by name
"""
FIND_REMAINS = """
    select (select name from @.classes where number = class), id from @.slots where slot = ''
    order by class, id limit 1
"""
FIND_DROP = r"""
    select name, substr(key, 2), value from @.classes, lateral (
        select * from @.records where class = number and key < '\x01' order by key limit 1
    ) note limit 1
"""
# A row of mail, `m`, is not among the remains of its grain. No function, for a store of format 1.
_IS_ALIVE = """int8send(m.sequence) >= coalesce(
    (select value from @.slots s where s.class = m.class and s.id = m.id and slot = ''), ''
)"""
PENDING_MAIL = f"""
    select count(*) from (
        select from @.mail m where class = (select class from @.class_names where name = $1)
            and (kind = 'tell' or {_IS_ALIVE})
        order by id limit $2
    ) pending
"""
# No function, so that it can be asked of a store of format 1. Each request has an id or a name.
ID_WITH_STATE = Lookup(
    """
    select place, (
        select case when version is not null then g.id end from @.grains g
        where g.class = c.class and g.id = coalesce(
            asked.id, (select n.id from @.names n where n.class = c.class and n.name = asked.name)
        )
    ) from unnest($1, $2, $3) with ordinality asked (class_name, id, name, place)
        left join @.class_names c on c.name = class_name
    """,
    (blobs, ints, blobs),
)
# A subquery, as a join could be planned as a scan of all the mail.
MISSING_MAIL = """
    select sequence from unnest($1, $2, $3, $4) asked (class_name, id, stream, sequence)
    where (
        select true from @.mail m
        where m.class = (select class from @.class_names where name = asked.class_name)
            and (m.id, m.stream, m.sequence) = (asked.id, asked.stream, asked.sequence)
    ) is null
"""

_WITH_STATE = "class = (select class from @.class_names where name = $1) and version is not null"
NAMED_KEYS = f"""
    select name from @.grains where {_WITH_STATE} and id >= 0 and name is not null
        and name >= $2 and name < $3 and name > $4
    order by name limit $5
"""
ID_KEYS = f"""
    select id from @.grains where {_WITH_STATE} and (id < 0 or name is null) and id >= $2
    order by id limit $3
"""
MARKED = """
    select c.name, id, marks from @.classes c, lateral (
        select id, marks from @.grains where class = number and marks is not null
            and (c.name > $1 or id > $2)
        order by id limit $3
    ) page
    where c.name >= $1 order by c.name, id limit $3
"""

# The slots of the grain `g` that are not a Table's entries, as one msgpack map, which takes the
# node a fraction of the time that a row for each would. Few slots are read at a stretch. Of many,
# each is sought, so that a Table is stepped over.
_IS_OWN = "position('/' in slot) = 0"
_PACKED = rf"""
    '\xdf'::bytea || int4send(count(*) filter (where {_IS_OWN})::int) || coalesce(string_agg(
        '\xda'::bytea || int2send(length(slot)::smallint) || slot || coalesce(
            '\xcf'::bytea || int8send(number # (1::bigint << 63)),
            '\xc6'::bytea || int4send(length(value)) || value
        ), ''
    ) filter (where {_IS_OWN}), '')
"""
_SLOTS = "select slot, number, value from @.slots where class = g.class and id = g.id"
_OWN_SLOTS = rf"""
    select case when count(*) < 64 then {_PACKED} else (
        with recursive sought as (
            ({_SLOTS} order by slot limit 1)
            union all
            select next.* from sought s, lateral ({_SLOTS} and slot >= case position('/' in s.slot)
                when 0 then s.slot || '\x00'::bytea
                else substr(s.slot, 1, position('/' in s.slot) - 1) || '0'::bytea
            end order by slot limit 1) next
        )
        select {_PACKED} from sought
    ) end as slots from ({_SLOTS} order by slot limit 64) first offset 0
"""
GRAINS = f"""
    select g.id, name, version, slots from unnest($2) asked (id),
        lateral (select * from @.grains where {_WITH_STATE} and id = asked.id offset 0) g,
        lateral ({_OWN_SLOTS}) own
"""
SCAN = f"""
    with recursive page (id, name, version, slots, next, count, room) as (
        select null::bigint, null::bytea, null::bigint, null::bytea, $2, 0, $4
        union all
        select g.id, g.name, g.version, own.slots, nullif(g.id, {2**63 - 1}) + 1, count + 1,
            room - length(own.slots)
        from page,
            lateral (select * from @.grains where {_WITH_STATE} and id >= next order by id limit 1)
            g, lateral ({_OWN_SLOTS}) own
        where count < $3 and room >= 0
    )
    select id, name, version, slots from page where count > 0
"""

TOMBSTONES = """
    select sequence, record from @.tombstones where sequence < $1 order by sequence desc limit $2
"""
TOMBSTONE = "select record, capsule, sequence from @.tombstones where sequence = $1"

_MAIL = """
    (select name from @.classes where number = m.class), id, stream, sequence, uid, kind, body, due,
    failures, deaths,
    tenure < (select s.tenure from @.shards s where s.class = m.class and s.shard = m.shard)
"""
REMINDERS = f"""
    select {_MAIL} from @.mail m where kind = 'reminder' and sequence > $1 and {_IS_ALIVE}
    order by sequence limit $2
"""
PARKED = f"""
    select {_MAIL}, reason from @.parked m where sequence > $1 and {_IS_ALIVE}
    order by sequence limit $2
"""
