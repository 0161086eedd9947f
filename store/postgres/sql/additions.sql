-- What the formats after the first add to tables.sql. This runs for a new store and at each
-- upgrade, from whichever revision, so every statement must do nothing the second time.

alter table einkorn_store add column if not exists revision bigint not null default 0;

-- It has no default, so that a join of format 1 which waited out the upgrade's lock fails.
alter table nodes add column if not exists revision bigint not null;

create table if not exists shapes (
    name bytea primary key,  -- the class's current one; it need not be in `classes`
    shape bytea not null
);

create index if not exists slots_remains on slots (class, id) where slot = '';

-- The last slot that sweeps have removed of a grain's remains. Deleted rows stay in the index until
-- a vacuum, so sweeps that each began at the first slot would take time by the square of the size.
create table if not exists sweeps (
    class bigint,
    id bigint,
    slot bytea not null,
    primary key (class, id)
);

-- The latest nodes to leave or be marked dead. A node that is neither here nor in `nodes`, or is
-- here with too few commits, was not deposed: the database has lost what it wrote.
create table if not exists departures (
    place bigint generated always as identity primary key,
    node bigint not null,
    seq bigint not null
);

-- With these two, a node that lost the answer to a commit can look it up, even once it is deposed.
-- `committed` is the `seq` that its last batch left. `answers` has what a batch said of its changes.
alter table nodes add column if not exists committed bigint not null default 0;
alter table departures add column if not exists committed bigint;
create table if not exists answers (
    node bigint,
    seq bigint,
    place bigint generated always as identity,
    what text not null,
    which bigint not null,
    amount bigint,
    label bytea,
    primary key (node, seq, place)
);

create or replace function note_departure() returns trigger language plpgsql
set search_path from current as $$
declare
    latest bigint;
    forgotten bigint;
begin
    insert into departures (node, seq, committed) values (old.id, old.seq, old.committed)
        returning place into latest;
    delete from departures where place = latest - 10000 returning node into forgotten;
    delete from answers where node = forgotten;
    return null;
end $$;

drop trigger if exists departure on nodes;
create trigger departure after delete on nodes for each row execute function note_departure();

-- In place of mail_due, in which a node had to step over the mail of the others' shards.
drop index if exists mail_due;
create index if not exists mail_due_in_shard on mail (class, shard, due, sequence)
    where head and shard >= 0;

create table if not exists records (
    class bigint,
    key bytea,
    value bytea not null,
    primary key (class, key)
) with (autovacuum_vacuum_scale_factor = 0.05);

-- For an erasure. `name >= ''` is always true, and keeps the queries that do not say it off this.
create index if not exists names_by_id on names (id, class, name) where name >= '';
