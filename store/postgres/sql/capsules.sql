-- Finds a grain's capsules, as kv/_layout.py does: after the array's header and the layout, each
-- begins with its class's name and its id, in msgpack. No bytes make these functions fail.

create or replace function capsule_owner(capsule bytea) returns bytea
language plpgsql immutable strict as $$
declare
    head bytea := substr(capsule, 1, 270) || '\x000000000000'::bytea;
    size int;
begin
    head := substr(head, case get_byte(head, 0) when 220 then 5 else 3 end);
    size := case get_byte(head, 0) when 217 then 2 + get_byte(head, 1)
        else 1 + get_byte(head, 0) % 32 end;
    return substr(head, 1, size + case substr(head, size + 1, 1)
        when '\xcc' then 2 when '\xcd' then 3 when '\xce' then 5 when '\xcf' then 9 else 1 end);
end $$;

create index if not exists capsules_by_owner on tombstones (capsule_owner(capsule))
    where capsule is not null;

-- The tombstones that have a capsule of this grain, under any name of its class.
create or replace function capsules_of(of_class bigint, packed_id bytea) returns bigint[]
language plpgsql as $$
declare
    class_name bytea;
    wanted bytea;
    sequences bigint[] := '{}';
begin
    for class_name in select name from class_names where class = of_class loop
        wanted := case when length(class_name) < 32
            then set_byte('\x00', 0, 160 + length(class_name))
            else set_byte('\xd900', 1, length(class_name)) end || class_name || packed_id;
        sequences := sequences || array(
            select sequence from tombstones
            where capsule is not null and capsule_owner(capsule) = wanted
        );
    end loop;
    return sequences;
end $$;

-- It locks the store's row before the tombstones, as trim_tombstones does.
create or replace function drop_capsules(sequences bigint[]) returns void language plpgsql as $$
begin
    perform from einkorn_store for no key update;
    update einkorn_store set capsule_bytes = capsule_bytes - (
        select coalesce(sum(length(capsule)), 0) from tombstones where sequence = any(sequences)
    );
    update tombstones set capsule = null where sequence = any(sequences);
end $$;
