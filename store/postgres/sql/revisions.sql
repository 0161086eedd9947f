-- Revisions and their feed, as store/_records/revisions.py describes them, and in its layout.

-- A commit takes the first lane that is free, so no node waits for another, and few lanes are used.
create or replace function take_lane(me bigint) returns int language plpgsql as $$
begin
    for lane in 0 .. /* lanes */ - 1 loop
        if pg_try_advisory_xact_lock('records'::regclass::oid::int, -1 - lane) then
            return lane;
        end if;
    end loop;
    perform pg_advisory_xact_lock('records'::regclass::oid::int, (-1 - me % /* lanes */)::int);
    return me % /* lanes */;
end $$;

create or replace function int_at(data bytea, place int) returns bigint language sql immutable as $$
    select ('x' || encode(substring(data from place for 8), 'hex'))::bit(64)::bigint
$$;

-- Gives each of one class's changes its revision, in order, and lists them all in the feed. A null
-- body is that of a change which has brought none.
create or replace function append_revisions(
    of_class bigint, lane bytea, moment bytea,
    ids bigint[], bodies bytea[], digests bytea[], senders bytea[]
) returns void language plpgsql as $$
declare
    counter bytea;
    recorded bytea := moment;
begin
    select int8send(coalesce(max(int_at(value, 1)), 0) + 1) into counter from records
        where class = of_class and key >= 'Fh' and key < 'Fi';
    if cardinality(array_remove(bodies, null)) = 0 then
        select substring(value from 9) into recorded from records
            where class = of_class and key = 'Fh'::bytea || lane;
    end if;
    with given as (
        select place, body, digest, sender, int8send(id # (1::bigint << 63)) as id,
            row_number() over (partition by id order by place) as nth
        from unnest(ids, bodies, digests, senders) with ordinality u (id, body, digest, sender, place)
    ), numbered as materialized (
        select *, id || int8send(nth + coalesce((
            select int_at(key, 10) from records
            where class = of_class and key > 'r'::bytea || id and key < 'r'::bytea || id || '\xff'::bytea
            order by key desc limit 1
        ), 0)) as which from given
    )
    insert into records
    select of_class, 'r'::bytea || which, moment || counter || lane || digest || coalesce(body, '?')
        from numbered
    union all
    select of_class, 'Fs'::bytea || digest || which, sender from numbered where sender is not null
    union all
    select of_class, 'Fl'::bytea || lane || counter,
        moment || string_agg(which || digest, ''::bytea order by place) from numbered;
    perform set_record(of_class, 'Fh'::bytea || lane, counter || coalesce(recorded, int8send(0)));
    insert into records values (of_class, 'Fb', moment) on conflict do nothing;
end $$;

-- The first arrays have the changes that erase or say what their revision is, which may be that they
-- have none. The `state_` ones have those that write slots, once for each slot.
create or replace function write_revisions(
    me bigint, moment bigint, cut bigint[], repeats bigint[],
    changes bigint[], writers bigint[], class_list bigint[], ids bigint[],
    bodies bytea[], digests bytea[], senders bytea[],
    state_changes bigint[], state_writers bigint[], state_classes bigint[], state_ids bigint[]
) returns void language plpgsql as $$
declare
    lane bytea := substring(int4send(take_lane(me)) from 4);
    r record;
begin
    for r in
        select class, array_agg(id order by change) as ids, array_agg(body order by change) as bodies,
            array_agg(coalesce(digest, int8send(0)) order by change) as digests,
            array_agg(sender order by change) as senders, count(body) > 0 as is_recorded
        from (
            select distinct on (change) * from (
                select * from unnest(changes, writers, class_list, ids, bodies, digests, senders)
                    u (change, writer, class, id, body, digest, sender)
                union all
                select *, null, null, null
                    from unnest(state_changes, state_writers, state_classes, state_ids)
            ) every order by change, body is null
        ) one
        where change < cut[writer] and change <> all(repeats) and body is distinct from ''
        group by class order by class
    loop
        if r.is_recorded or exists (select from records where class = r.class and key = 'Fb') then
            perform append_revisions(
                r.class, lane, int8send(moment), r.ids, r.bodies, r.digests, r.senders
            );
        end if;
    end loop;
end $$;
