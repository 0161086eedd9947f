-- Records, as store/_records/ describes them. A key that begins with a zero is the note of a range
-- that is still being dropped.

-- A record that is absent has no row to lock, so nodes take turns by latches, all before the first
-- check and in one order. One that only expects a record shares the latch.
create or replace function latch_records(latches bigint[], are_shared bigint[]) returns void
language plpgsql as $$
begin
    for n in 1 .. cardinality(latches) loop
        if are_shared[n] = 1 then
            perform pg_advisory_xact_lock_shared('records'::regclass::oid::int, latches[n]::int);
        else
            perform pg_advisory_xact_lock('records'::regclass::oid::int, latches[n]::int);
        end if;
    end loop;
end $$;

-- `allowed` lists values in hex, each after an x, with a dash for none.
create or replace function is_as_expected(of_class bigint, wanted bytea, allowed text) returns boolean
language plpgsql as $$
declare
    stored bytea;
begin
    if get_byte(wanted, 0) = 0 then  -- a drop takes no latch, so its note is locked
        select value into stored from records where class = of_class and key = wanted for update;
    else
        select value into stored from records where class = of_class and key = wanted;
    end if;
    return coalesce('x' || encode(stored, 'hex'), '-') = any(string_to_array(allowed, ','));
end $$;

create or replace function set_record(of_class bigint, wanted bytea, new_value bytea) returns void
language plpgsql as $$
begin
    if new_value is null then
        delete from records where class = of_class and key = wanted;
    else
        insert into records values (of_class, wanted, new_value)
            on conflict (class, key) do update set value = new_value;
    end if;
end $$;

-- It passes over rows that another node is removing, as waiting for those could deadlock.
create or replace function drop_records(of_class bigint, low bytea, high bytea) returns void
language plpgsql as $$
begin
    delete from records where ctid = any(array(
        select ctid from records where class = of_class and key >= low and key < high
        order by key limit /* records per sweep */ for update skip locked
    ));
    if exists (select from records where class = of_class and key >= low and key < high) then
        insert into records as r values (of_class, '\x00'::bytea || low, high)
            on conflict (class, key) do update set value = high where r.value < high;
    else
        delete from records where class = of_class and key = '\x00'::bytea || low and value <= high;
    end if;
end $$;

-- Writes the records that no step depends on. The rest is as for `write_slots`.
create or replace function write_records(
    written bigint[], cut bigint[], repeats bigint[],
    changes bigint[], writers bigint[], class_list bigint[], keys bytea[], value_list bytea[]
) returns bigint[] language plpgsql as $$
declare
    r record;
begin
    for r in
        with last as (
            select distinct on (class, key) class, key, value
            from unnest(changes, writers, class_list, keys, value_list)
                with ordinality u (change, writer, class, key, value, place)
            where change < cut[writer] and change <> all(repeats)
            order by class, key, place desc
        ), kept as (
            insert into records select * from last where value is not null
            on conflict (class, key) do update set value = excluded.value
        )
        select class, array_agg(key) filter (where value is null) as dropped from last group by class
    loop
        delete from records where class = r.class and key = any(r.dropped);
        if r.class <> all(written) then
            written := written || r.class;
        end if;
    end loop;
    return written;
end $$;

create or replace function find_records(class_list bytea[], keys bytea[])
returns table (place bigint, value bytea) language plpgsql stable /* settings */ as $$
begin
    return query select asked.place, (
        select r.value from records r where r.key = asked.key
            and r.class = (select class from class_names c where c.name = asked.class_name)
    ) from unnest(class_list, keys) with ordinality asked (class_name, key, place);
end $$;

create or replace function read_records(
    class_name bytea, low bytea, high bytea, most bigint, backwards boolean, room bigint
) returns table (key bytea, value bytea) language plpgsql stable /* settings */ as $$
declare
    wanted bigint := (select class from class_names where name = class_name);
    page refcursor;
begin
    if backwards then
        open page for select r.key, r.value from records r
            where r.class = wanted and r.key >= low and r.key < high order by r.key desc limit most;
    else
        open page for select r.key, r.value from records r
            where r.class = wanted and r.key >= low and r.key < high order by r.key limit most;
    end if;
    loop
        fetch page into key, value;
        exit when not found;
        return next;
        room := room - length(value);
        exit when room < 0;
    end loop;
    close page;
end $$;
