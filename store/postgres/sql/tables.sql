-- The tables of format 1. This file never changes: additions.sql has what came later.
--
-- Names are UTF-8 in bytea. A grain's id is stored less 2^63, so that it keeps its order in a
-- bigint; named ids are then those from 0 up.

create table einkorn_store (
    format int not null,
    shards bigint not null,  -- of each class
    cluster uuid primary key default gen_random_uuid(),  -- a published table needs a key
    secret bytea not null default sha256(
        uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid())
    ),
    capsule_bytes bigint not null default 0
);

create table classes (
    number bigint generated always as identity primary key,
    name bytea not null,
    stored boolean not null default false,  -- only a class that is not can be merged into another
    version bigint not null default 0  -- the highest that has been stored
);

create table class_names (name bytea primary key, class bigint not null references classes);

-- The living. Each write of a node locks its row, so the heartbeat is kept apart.
create table nodes (
    id bigint primary key,
    process text not null,
    dead_after float8 not null,
    alone boolean not null,  -- it owns everything, and nobody may join it: a copy, say
    name text not null,  -- the id of its system, which it keeps if it has to join again
    address text not null,
    secure boolean not null,
    capabilities text[] not null,
    draining boolean not null,
    epoch bigint not null default 1,
    seq bigint not null default 0
) with (fillfactor = 20);

create table pulses (
    node bigint primary key references nodes on delete cascade,
    beat bigint not null default 0,
    place text not null  -- `here()`, as it joined
) with (fillfactor = 20);

create table hosted (
    node bigint references nodes on delete cascade,
    class bigint references classes on delete cascade,
    version bigint not null,
    primary key (node, class)
);

create table shards (
    class bigint references classes on delete cascade,
    shard bigint,
    owner bigint references nodes on delete set null,
    epoch bigint not null default 0,
    seq bigint not null default 0,
    tenure bigint not null default 0,  -- the epoch of the last claim
    released boolean not null default false,  -- in good order, or never owned
    -- The last tenure that followed no release. Only older mail can have seen a process die.
    orphaned bigint not null default 0,
    primary key (class, shard)
) with (fillfactor = 40);

create table grains (
    class bigint,
    id bigint,
    name bytea,  -- the first one bound
    version bigint,  -- null while it has no state
    marks bytea,
    primary key (class, id)
);
create index grains_by_name on grains (class, name)
    where version is not null and id >= 0 and name is not null;
create index grains_by_id on grains (class, id)
    where version is not null and (id < 0 or name is null);
create index grains_marked on grains (class, id) where marks is not null;

create table names (class bigint, name bytea, id bigint not null, primary key (class, name));

create table slots (
    class bigint,
    id bigint,
    slot bytea,
    number bigint,  -- a native u64, stored as an id is
    value bytea,  -- or else this
    primary key (class, id, slot)
) with (fillfactor = 80);

-- The first row of every stream has `head` set. So may a later one, the first in a commit of a node
-- that does not own the shard: it cannot know that the rows before will stay, and a lock to make
-- sure would deadlock two nodes that write to each other.
create sequence mail_sequence;
create table mail (
    class bigint,
    id bigint,
    stream bytea,
    sequence bigint,
    uid text not null,
    kind text not null,
    body bytea not null,
    due float8 not null,  -- 0 is at once, and infinity a task that is running
    failures bigint not null default 0,
    deaths bigint not null default 0,
    shard bigint not null,
    tenure bigint not null,  -- the shard's when this was written: under a later one it is inherited
    head boolean not null,
    primary key (class, id, stream, sequence)
) with (autovacuum_vacuum_scale_factor = 0.02);
-- `shard >= 0` is always true, and only a query for a whole class says it. That keeps the others
-- off these indexes, which look as good as any if the table was empty when it was last analysed.
create index mail_due on mail (class, due, sequence) where head and shard >= 0;
create index mail_running on mail (class, tenure, sequence)
    where head and shard >= 0 and due = 'infinity';
create index mail_due_for on mail (id, class, due, sequence) where head;
create index mail_running_for on mail (id, class, tenure, sequence) where head and due = 'infinity';
create index mail_reminders on mail (sequence) where kind = 'reminder';

create table parked (like mail, reason bytea not null, primary key (sequence));
create index parked_for on parked (class, id);

-- The backlog is the sum of these. Nodes add to different rows, so as not to wait for each other.
create table tallies (lane bigint primary key, tells bigint not null, parked bigint not null)
    with (fillfactor = 20);

create table outcomes (
    class bigint,
    id bigint,
    digest bytea,
    body bytea not null,
    expires float8 not null,
    primary key (class, id, digest)
);
create index outcomes_by_expiry on outcomes (expires);

create table tombstones (
    sequence bigint generated always as identity primary key,
    record bytea not null,
    capsule bytea
);
create index tombstones_with_capsules on tombstones (sequence) where capsule is not null;
