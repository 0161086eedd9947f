-- What an erasure searches for, a page at a time, and the writes that only it makes.

-- Only `names_by_id` has this order, so no plan reads the names of other grains.
create or replace function find_names(class_name bytea, wanted bigint, after bytea, most bigint)
returns setof bytea language plpgsql stable /* settings */ as $$
declare
    of_class bigint := (select class from class_names c where c.name = class_name);
begin
    return query select name from names
        where (id, class, name) > (wanted, of_class, after) and (id, class) <= (wanted, of_class)
            and name >= ''
        order by id, class, name limit most;
end $$;

create or replace function read_outcomes(
    class_name bytea, wanted bigint, after bytea, most bigint, room bigint
) returns table (digest bytea, body bytea, expires float8) language plpgsql stable /* settings */ as $$
begin
    for digest, body, expires in select o.digest, o.body, o.expires from outcomes o
        where o.class = (select class from class_names where name = class_name)
            and o.id = wanted and o.digest > after
        order by o.digest limit most
    loop
        return next;
        room := room - length(body);
        exit when room < 0;
    end loop;
end $$;

-- The last row has only the sequence that was searched last, or 0 at the end.
create or replace function search_tombstones(wanted bytea[], after bigint, most bigint, room bigint)
returns table (found_record bytea, found_capsule bytea, found_sequence bigint)
language plpgsql stable /* settings */ as $$
declare
    searched bigint := 0;
begin
    for found_record, found_capsule, found_sequence in
        select record, capsule, sequence from tombstones where sequence > after
        order by sequence limit most
    loop
        if exists (
            select from unnest(wanted) one
            where position(one in found_record) > 0 or position(one in found_capsule) > 0
        ) then
            return next;
        end if;
        searched := found_sequence;
        room := room - length(found_record) - coalesce(length(found_capsule), 0);
        exit when room < 0;
    end loop;
    return query select null::bytea, null::bytea, searched;
end $$;

-- A name may also be in what a node's last batch said of a change that it left out.
create or replace function free_name(of_class bigint, of_id bigint, freed bytea) returns void
language plpgsql as $$
begin
    delete from names where class = of_class and id = of_id and name = freed;
    update answers set label = '(erased)' where label = freed;
end $$;

-- Removes a grain's head and all its pending mail, and counts the tells.
create or replace function end_erasure(of_class bigint, of_id bigint) returns bigint
language plpgsql as $$
declare
    tells bigint;
begin
    delete from grains where class = of_class and id = of_id;
    with gone as (delete from mail where class = of_class and id = of_id returning kind)
    select count(*) into tells from gone where kind = 'tell';
    return tells;
end $$;

-- Call it once `drop_capsules` has locked the store's row.
create or replace function redact_tombstones(sequences bigint[], new_records bytea[]) returns void
language plpgsql as $$
begin
    for n in 1 .. cardinality(sequences) loop
        if new_records[n] is null then
            delete from tombstones where sequence = sequences[n];
        else
            update tombstones set record = new_records[n] where sequence = sequences[n];
        end if;
    end loop;
end $$;
