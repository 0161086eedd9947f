-- A batch is one call of commit_batch, and so one statement and one transaction.
--
-- Invariant: nothing is written before the rows of the node and of the change's shards have been
-- updated where owner, epoch and seq match. The update is the check and the lock in one: a check
-- alone would let a takeover in between it and the commit. `seq` turns away a late duplicate.
--
-- A change to another node's grain comes with that node's grant. Its row is then locked `for key
-- share`, which holds up its death and its next epoch, but not its commits. It frees no shard with a
-- grain that it has granted, so the shard's row is only read. Locking that too was rejected: two nodes
-- that commit to each other's shards would take turns, or deadlock.
--
-- Slots and replies, which most calls write, go as sets. The other steps take a loop, as what one
-- does can depend on those before it (a name, `once`, a cancel).
--
-- The checks of a group come before its other steps, and end with a step 'group', which leaves out
-- all its changes if one has failed. To check a name is to bind it, so that alone is undone. A
-- subtransaction for each group was rejected: past 64 of them, every other session slows down.

-- One part of a change. `Step` in _batch.py says what the columns hold.
create type step as (
    op text, change bigint, writer bigint, class bigint, id bigint, name bytea, key bytea,
    number bigint, body bytea, extra bytea, uid text, kind text, due float8, written float8,
    failures bigint, deaths bigint
);

create type stream_key as (class bigint, id bigint, stream bytea);

create or replace function receiver_of(s step) returns bigint language plpgsql as $$
begin
    if s.name is null then
        return s.id;
    end if;
    return (select id from names where class = s.class and name = s.name);
end $$;

-- Any node may bind a name, cancel mail or check a receipt, and two that do so for one receiver
-- must take turns. They lock beforehand, in one order: the rows' own locks come in the order of the
-- batch, so two nodes that wrote to the same new names would deadlock. A name that is bound
-- needs no lock of its own, as a batch that frees names overlaps none that uses any.
create or replace function latch(latches bigint[], unless_bound bytea[], class_list bigint[]) returns void
language plpgsql as $$
declare
    held bigint := -1;
begin
    for n in 1 .. cardinality(latches) loop
        continue when latches[n] = held;
        continue when exists (
            select from names where class = class_list[n] and name = unless_bound[n]
        );
        held := latches[n];
        perform pg_advisory_xact_lock('names'::regclass::oid::int, held::int);
    end loop;
end $$;

-- As receiver_of, but a new name is bound to the first free id from its home, which is s.id.
create or replace function settle_receiver(s step) returns bigint language plpgsql as $$
declare
    bound bigint;
begin
    loop
        bound := receiver_of(s);
        if bound is not null then
            return bound;
        end if;
        insert into grains as g (class, id, name) values (s.class, s.id, s.name)
            on conflict (class, id) do update set name = s.name where g.name is null;
        if found then
            insert into names values (s.class, s.name, s.id);
        else
            s.id := case when s.id <= 9223372036854775807 - 2147483647  -- as `next_id_in_shard`
                then s.id + 2147483647 else s.id % 2147483647 end;
        end if;
    end loop;
end $$;

-- Both results are null if the name is now the grain's. s.number is 1 for an alias.
create or replace function bind_name(s step, out holder bigint, out own_name bytea) language plpgsql as $$
begin
    holder := receiver_of(s);
    if holder is not null then
        holder := nullif(holder, s.id);
        return;
    end if;
    insert into grains as g (class, id, name) values (s.class, s.id, s.name)
        on conflict (class, id) do update set name = s.name where g.name is null;
    if found or s.number = 1 then
        insert into names values (s.class, s.name, s.id);
    elsif receiver_of(s) is distinct from s.id then  -- another node's mail may just have bound it
        own_name := (select name from grains where class = s.class and id = s.id);
    end if;
end $$;

-- Frees the names that a group has bound in this statement.
create or replace function unbind(reserved step[]) returns void language plpgsql as $$
declare
    s step;
begin
    foreach s in array reserved loop
        delete from names where class = s.class and name = s.name and id = s.id
            and xmin = pg_current_xact_id()::xid;
        continue when not found;
        update grains set name = null where class = s.class and id = s.id and name = s.name;
        delete from grains where class = s.class and id = s.id and num_nulls(name, version, marks) = 3;
    end loop;
end $$;

-- Sets the version (s.number) and the marks (s.body), where they are given.
create or replace function write_head(s step) returns void language plpgsql as $$
begin
    insert into grains as g (class, id, version, marks)
        values (s.class, s.id, s.number, nullif(s.body, ''))
        on conflict (class, id) do update set
            version = coalesce(s.number, g.version), marks = nullif(coalesce(s.body, g.marks), '');
    if s.number is null and s.body = '' then
        delete from grains
            where class = s.class and id = s.id and name is null and version is null;
    end if;
end $$;

create or replace function erase_state(s step) returns void language plpgsql as $$
begin
    delete from grains where class = s.class and id = s.id and name is null;
    update grains set version = null, marks = null where class = s.class and id = s.id;
end $$;

-- Removes a batch of a grain's slots, reminders, tasks and parked mail, or else all of them, and marks
-- what is left as its remains: see store/kv/_remains.py. Only an erase needs no earlier mark. The
-- results are the count of the parked rows that went, and the streams that lost a row.
create or replace function sweep(s step, wholly boolean, out gone bigint, out shortened stream_key[])
language plpgsql as $$
declare
    most_slots bigint := case when not wholly then /* slots per sweep */ end;
    most_mail bigint := case when not wholly then /* mail per sweep */ end;
    below bytea := '\xff';
    swept bytea;
    slot_count bigint;
    m record;
begin
    gone := 0;
    shortened := '{}';
    if s.op = 'sweep' then  -- another node may be at it
        select value into below from slots where class = s.class and id = s.id and slot = ''
            for update skip locked;
    elsif s.op <> 'erase' then
        select value into below from slots where class = s.class and id = s.id and slot = ''
            for update;
    end if;
    if below is null then
        return;
    end if;
    delete from slots where class = s.class and id = s.id and slot = '' and s.op = 'erase';
    if found or s.op <> 'erase' then
        delete from sweeps where class = s.class and id = s.id
            returning case when s.op = 'sweep' then slot end into swept;
    end if;
    with removed as (
        delete from slots where ctid = any(array(
            select ctid from slots where class = s.class and id = s.id and slot > coalesce(swept, '')
            order by slot limit most_slots
        )) returning slot
    ) select count(*), coalesce((array_agg(slot order by slot desc) filter (where not wholly))[1], swept)
        into slot_count, swept from removed;
    if slot_count is distinct from most_slots then
        -- Parked mail first: an erase then waits for another node's retry, and sees what it sends.
        for m in select sequence from parked
            where class = s.class and id = s.id and int8send(sequence) < below limit most_mail
        loop
            delete from parked where sequence = m.sequence;
            gone := gone + found::int;
            most_mail := most_mail - 1;
        end loop;
        for m in select stream, sequence from mail
            where class = s.class and id = s.id and kind <> 'tell' and int8send(sequence) < below
            limit most_mail
        loop
            delete from mail
                where class = s.class and id = s.id and stream = m.stream and sequence = m.sequence;
            shortened := array_append(shortened, (s.class, s.id, m.stream)::stream_key);
            most_mail := most_mail - 1;
        end loop;
    end if;
    if wholly or slot_count < most_slots and most_mail > 0 then
        delete from slots where class = s.class and id = s.id and slot = '' and s.op <> 'erase';
    elsif s.op = 'erase' then
        insert into slots values (s.class, s.id, '', null, int8send(nextval('mail_sequence')));
    elsif swept is not null then
        insert into sweeps values (s.class, s.id, swept);
    end if;
end $$;

create or replace function append_mail(me bigint, shard_count bigint, s step) returns void
language plpgsql as $$
declare
    home shards;
    behind boolean;  -- a row that is sure to be there when this one is seen
begin
    select * into home from shards where class = s.class and shard = shard_of(s.id, shard_count);
    select home.owner = me or xmin = pg_current_xact_id()::xid into behind from mail
        where class = s.class and id = s.id and stream = s.key order by sequence desc limit 1;
    insert into mail values (
        s.class, s.id, s.key, nextval('mail_sequence'), s.uid, s.kind, s.body, s.due, 0, 0,
        home.shard, home.tenure, behind is not true
    );
end $$;

create or replace function rewrite_mail(s step) returns void language plpgsql as $$
begin
    update mail m set due = s.due, body = s.body, failures = s.failures, deaths = s.deaths,
        tenure = (select tenure from shards h where h.class = m.class and h.shard = m.shard)
    where class = s.class and id = s.id and stream = s.key and sequence = s.number;
end $$;

-- For a consume, a park or a cancel: each row that it takes from its stream.
create or replace function take_mail(s step) returns setof mail language plpgsql as $$
begin
    if s.op = 'cancel' then
        s.id := receiver_of(s);
        return query delete from mail
            where class = s.class and id = s.id and stream = s.key and uid = coalesce(s.uid, uid)
            returning *;
    else
        return query delete from mail
            where class = s.class and id = s.id and stream = s.key and sequence = s.number
            returning *;
    end if;
end $$;

-- For a retry or a drop: counts the parked rows that went, and the tells sent again.
create or replace function unpark(me bigint, shard_count bigint, s step, out gone bigint, out resent bigint)
language plpgsql as $$
begin
    delete from parked p where sequence = s.number and not exists (
        select from slots where class = p.class and id = p.id and slot = ''
            and int8send(p.sequence) < value offset 0
    ) returning class, id, stream, uid, kind, body, 0
        into s.class, s.id, s.key, s.uid, s.kind, s.body, s.due;
    get diagnostics gone = row_count;
    resent := 0;
    if s.op = 'retry' and gone > 0 then
        if s.kind = 'reminder' then  -- as `retry_stream`
            s.key := 'retried:'::bytea || int8send(s.number);
        end if;
        perform append_mail(me, shard_count, s);
        resent := (s.kind = 'tell')::int;
    end if;
end $$;

-- The next row of each of these streams is now its first.
create or replace function promote_heads(shortened stream_key[]) returns void language plpgsql as $$
declare
    k stream_key;
    first mail;
begin
    for k in select distinct * from unnest(shortened) loop
        select sequence, head into first.sequence, first.head from mail
            where class = k.class and id = k.id and stream = k.stream order by sequence limit 1;
        if not first.head then
            update mail set head = true
                where class = k.class and id = k.id and stream = k.stream
                    and sequence = first.sequence;
        end if;
    end loop;
end $$;

create or replace function drop_expired_outcomes(moment float8, most bigint) returns void
language plpgsql as $$
begin
    delete from outcomes where ctid = any(array(
        select ctid from outcomes where expires < moment
        order by expires limit most for update skip locked
    ));
end $$;

-- Removes the tombstones below `before`, and then the oldest capsules past `most_bytes`.
create or replace function trim_tombstones(before bigint, added_bytes bigint, most_bytes bigint)
returns bigint language plpgsql as $$
declare
    total bigint;
    removed bigint;
    oldest record;
begin
    select capsule_bytes + added_bytes into total from einkorn_store for no key update;
    with gone as (delete from tombstones where sequence < before returning length(capsule) as size)
    select count(*), total - coalesce(sum(size), 0) into removed, total from gone;
    while total > most_bytes loop
        select sequence, length(capsule) as size into oldest from tombstones
            where capsule is not null order by sequence limit 1;
        exit when not found;
        update tombstones set capsule = null where sequence = oldest.sequence;
        total := total - oldest.size;
    end loop;
    update einkorn_store set capsule_bytes = total where capsule_bytes <> total;
    return removed;
end $$;

create or replace function prune_tombstones(me bigint, my_epoch bigint, before bigint) returns bigint
language plpgsql /* settings */ as $$
begin
    perform hold(me, my_epoch);
    return trim_tombstones(before, 0, null);
end $$;

-- In the order of the classes' numbers, so that two nodes cannot deadlock.
create or replace function note_stored(written bigint[], versions bigint[]) returns void
language plpgsql as $$
declare
    one bigint;
    newest bigint;
begin
    for one, newest in select * from unnest(written, versions) order by 1 loop
        update classes set stored = true, version = greatest(version, newest)
            where number = one and (not stored or version < newest);
        if not found and not exists (select from classes where number = one) then
            raise 'a class has just been merged into another';
        end if;
    end loop;
end $$;

-- Adds the slots' classes to `written`, and returns that. `commit_batch` explains the next three.
create or replace function write_slots(
    written bigint[], cut bigint[], erased bigint[], repeats bigint[],
    changes bigint[], writers bigint[], class_list bigint[], ids bigint[],
    name_list bytea[], numbers bigint[], value_list bytea[]
) returns bigint[] language plpgsql as $$
declare
    r record;
begin
    for r in
        with last as (
            select distinct on (id, class, slot) class, id, slot, number, value
            from unnest(changes, writers, class_list, ids, name_list, numbers, value_list)
                u (change, writer, class, id, slot, number, value)
            where change < cut[writer] and change >= erased[writer] and change <> all(repeats)
            order by id, class, slot, change desc
        ), kept as (
            insert into slots select * from last where number is not null or value is not null
            on conflict (class, id, slot)
                do update set number = excluded.number, value = excluded.value
        )
        select class, id, slot from last where number is null and value is null
        union all
        select distinct class, null::bigint, null::bytea from last
    loop  -- over the slots to remove, and the classes
        if r.slot is not null then
            delete from slots where class = r.class and id = r.id and slot = r.slot;
        elsif r.class <> all(written) then
            written := written || r.class;
        end if;
    end loop;
    return written;
end $$;

create or replace function write_outcomes(
    cut bigint[], ops text[], changes bigint[], writers bigint[], class_list bigint[], ids bigint[],
    digests bytea[], bodies bytea[], expiries float8[], moments float8[]
) returns table (of_class bigint, added bigint, latest float8) language plpgsql as $$
begin
    return query with last as (
        select distinct on (id, class, digest) * from unnest(
            ops, changes, writers, class_list, ids, digests, bodies, expiries, moments
        ) with ordinality u (op, change, writer, class, id, digest, body, expires, moment, place)
        where op = 'reply' and change < cut[writer]
        order by id, class, digest, place desc
    ), kept as (
        insert into outcomes select class, id, digest, body, expires from last
        on conflict (class, id, digest)
            do update set body = excluded.body, expires = excluded.expires
    )
    select class, count(*), max(moment) from last group by class;
end $$;

-- Returns a row of a batch's result, and keeps it in place of those of the node's earlier batches.
create or replace function answer(me bigint, my_seq bigint, text, bigint, bigint, bytea)
returns table (what text, which bigint, amount bigint, label bytea) language plpgsql as $$
begin
    delete from answers where node = me and seq <= my_seq;
    insert into answers values (me, my_seq + 1, default, $3, $4, $5, $6);
    return query select $3, $4, $5, $6;
end $$;

-- A writer is a grain, or a change that names none. Each row of the result is one of:
--   'fenced', a fence that did not pass
--   'taken', a change, the id that holds its name, the grain's own name
--   'twin', a change whose twin has state
--   'unexpected', a change, the place of the expectation among its own
--   'tombstone', a change, its tombstone's sequence
--   'backlog', the pending tells, the parked mail
create or replace function commit_batch(
    me bigint, my_epoch bigint, my_seq bigint, shard_count bigint,
    most_tombstones bigint, most_capsule_bytes bigint, writer_of bigint[],
    latches bigint[], latch_names bytea[], latch_classes bigint[],
    fence_class bigint[], fence_shard bigint[], fence_epoch bigint[], fence_seq bigint[],
    fence_grantor bigint[], grantors bigint[],
    gate_fence bigint[], gate_writer bigint[], gate_change bigint[],
    slot_change bigint[], slot_writer bigint[], slot_class bigint[], slot_id bigint[],
    slot_name bytea[], slot_number bigint[], slot_value bytea[],
    record_latches bigint[], shared_latches bigint[], record_change bigint[], record_writer bigint[],
    record_class bigint[], record_key bytea[], record_value bytea[],
    revision_time bigint, revision_change bigint[], revision_writer bigint[], revision_class bigint[],
    revision_id bigint[], revision_body bytea[], sender_digest bytea[], sender_name bytea[],
    ops text[], changes bigint[], step_writers bigint[], step_classes bigint[], ids bigint[],
    step_names bytea[], keys bytea[], numbers bigint[], bodies bytea[], extras bytea[],
    uids text[], kinds text[], dues float8[], writtens float8[], failure_counts bigint[],
    death_counts bigint[]
) returns table (what text, which bigint, amount bigint, label bytea)
language plpgsql /* settings */ as $$
declare
    -- By writer: the change from which on it is left out, and the last one that erased it.
    cut bigint[] := array_fill(9223372036854775807, array[cardinality(writer_of)]);
    erased bigint[] := array_fill(0::bigint, array[cardinality(writer_of)]);
    has_cuts boolean := false;
    repeats bigint[] := '{}';  -- the changes that `once` has turned into nothing
    reserved step[] := '{}';  -- the names that the present group has bound
    written bigint[] := '{}';  -- classes
    versions bigint[] := '{}';  -- the highest written, of each of those
    place int;
    unparked bigint;  -- a change that came to park a row which had been cancelled
    shortened stream_key[] := '{}';
    more_tells bigint := 0;
    more_parked bigint := 0;
    new_replies bigint := 0;
    one_by_one boolean := exists (  -- or else the replies can wait, and be written as a set
        select from unnest(ops, step_names) u (op, name)
        where op = 'once' or op = 'reply' and name is not null
    );
    moment float8;
    last_tombstone bigint;
    new_capsule_bytes bigint := 0;
    erased_capsules bigint[] := '{}';  -- they go at the end, when the store's row is locked
    redacted bigint[] := '{}';  -- and so do these tombstones
    new_records bytea[] := '{}';
    s step;
    m mail;
    r record;
begin
    update nodes set seq = seq + 1, committed = seq + 1
        where id = me and epoch = my_epoch and seq = my_seq;
    if not found then
        raise 'the node is fenced off';
    end if;
    for n in 1 .. cardinality(grantors) loop  -- before the checks, which then see what it waited for
        perform from nodes where id = grantors[n] for key share;
    end loop;
    for f in 1 .. cardinality(fence_class) loop
        if fence_grantor[f] is null then
            update shards set seq = seq + 1 where class = fence_class[f] and shard = fence_shard[f]
                and owner = me and epoch = fence_epoch[f] and seq = fence_seq[f];
        else
            perform from shards where class = fence_class[f] and shard = fence_shard[f]
                and owner = (select id from nodes where id = fence_grantor[f] and epoch = fence_epoch[f]);
        end if;
        continue when found;
        has_cuts := true;
        return query select * from answer(me, my_seq, 'fenced', f, null, null);
        for r in select * from unnest(gate_fence, gate_writer, gate_change)
            g (fence, writer, change) where fence = f
        loop
            cut[r.writer] := least(cut[r.writer], r.change);
        end loop;
    end loop;
    if 'free name' = any(ops) then  -- or mail under way would reach the id that its name has left
        perform pg_advisory_xact_lock('names'::regclass::oid::int, -1);
    elsif cardinality(latches) > 0 then
        perform pg_advisory_xact_lock_shared('names'::regclass::oid::int, -1);
    end if;
    perform latch(latches, latch_names, latch_classes);
    if cardinality(record_latches) > 0 then
        perform latch_records(record_latches, shared_latches);
    end if;

    for s in select * from unnest(
        ops, changes, step_writers, step_classes, ids, step_names, keys, numbers, bodies, extras,
        uids, kinds, dues, writtens, failure_counts, death_counts
    ) u (op) where one_by_one or op <> 'reply' loop
        if s.op = 'group' then  -- of the changes from s.change to s.number
            if has_cuts then  -- which needs no query
                if exists (
                    select from unnest(writer_of[s.change : s.number]) w where cut[w] <= s.number
                ) then
                    for n in s.change .. s.number loop
                        cut[writer_of[n]] := least(cut[writer_of[n]], s.change);
                    end loop;
                    perform unbind(reserved);
                end if;
            end if;
            reserved := '{}';
            continue;
        end if;
        continue when s.change >= cut[s.writer] or s.change <= repeats[cardinality(repeats)];
        if s.op = 'next tick' then  -- it must not bring a cancelled series back
            continue when s.change = unparked;
            s.op := 'send';
        end if;
        case s.op
        when 'once' then
            s.id := coalesce(receiver_of(s), s.id);
            perform from outcomes
                where class = s.class and id = s.id and digest = s.key and expires > s.written;
            if found then
                repeats := repeats || array(select generate_series(s.change, s.number));
            end if;
        when 'twin' then
            s.id := receiver_of(s);
            perform from grains where class = s.class and id = s.id and version is not null
                and (s.name is null or name = s.name and id >= 0);
            if found or s.number = 1 then
                cut[s.writer] := s.change;
                has_cuts := true;
                return query select * from answer(me, my_seq, 'twin', s.change, null, null);
            end if;
        when 'name', 'reserve' then
            if s.op = 'reserve' and receiver_of(s) is null then
                reserved := reserved || s;
            end if;
            r := bind_name(s);
            if r.holder is not null or r.own_name is not null then
                cut[s.writer] := s.change;
                has_cuts := true;
                return query select * from answer(me, my_seq, 'taken', s.change, r.holder, r.own_name);
                continue;
            end if;
        when 'expect' then
            if not is_as_expected(s.class, s.key, s.uid) then
                cut[s.writer] := s.change;
                has_cuts := true;
                return query select * from answer(me, my_seq, 'unexpected', s.change, s.number, null);
            end if;
        when 'record' then
            perform set_record(s.class, s.key, s.body);
        when 'drop records' then
            perform drop_records(s.class, s.key, s.body);
        when 'erase' then
            perform erase_state(s);
            erased[s.writer] := s.change;
            erased_capsules := erased_capsules || capsules_of(s.class, s.key);
        when 'free name' then
            perform free_name(s.class, s.id, s.key);
        when 'end erasure' then
            more_tells := more_tells - end_erasure(s.class, s.id);
        when 'redact' then
            redacted := redacted || s.number;
            new_records := array_append(new_records, s.body);
        when 'head' then
            perform write_head(s);
        when 'tombstone' then
            insert into tombstones (record, capsule) values (s.body, s.extra)
                returning sequence into last_tombstone;
            new_capsule_bytes := new_capsule_bytes + coalesce(length(s.extra), 0);
            return query select * from answer(me, my_seq, 'tombstone', s.change, last_tombstone, null);
        when 'park', 'rewrite' then
            perform rewrite_mail(s);
        when 'send' then
            s.id := settle_receiver(s);
            if s.id is distinct from s.number then  -- which is the erased grain, if that matters
                perform append_mail(me, shard_count, s);
                more_tells := more_tells + (s.kind = 'tell')::int;
            end if;
        when 'reply' then
            insert into outcomes values (s.class, settle_receiver(s), s.key, s.body, s.due)
                on conflict (class, id, digest) do update set body = s.body, expires = s.due;
            new_replies := new_replies + 1;
            moment := s.written;
        when 'consume', 'cancel', 'retry', 'drop', 'sweep' then
            null;
        end case;
        if s.op in ('erase', 'sweep', 'park') or s.op = 'head' and s.number is not null then
            r := sweep(s, s.op in ('park', 'head') or s.number is not null);
            more_parked := more_parked - r.gone;
            shortened := shortened || r.shortened;
        end if;
        if s.op in ('retry', 'drop') then
            r := unpark(me, shard_count, s);
            more_parked := more_parked - r.gone;
            more_tells := more_tells + r.resent;
        end if;
        if s.op in ('consume', 'park', 'cancel') then
            for m in select * from take_mail(s) loop
                shortened := array_append(shortened, (m.class, m.id, m.stream)::stream_key);
                more_tells := more_tells - (m.kind = 'tell')::int;
                if s.op = 'park' then
                    insert into parked select m.*, s.extra;
                    more_parked := more_parked + 1;
                end if;
            end loop;
            if s.op = 'park' and not found then
                unparked := s.change;
            end if;
        end if;
        if s.class <> all(written) and (
            s.op in ('name', 'send', 'reply', 'record')
            or s.op = 'head' and (s.number is not null or s.body <> '')
        ) then
            written := written || s.class;
        end if;
        if s.op = 'head' and s.number is not null then
            place := array_position(written, s.class);
            for n in cardinality(versions) + 1 .. place loop
                versions := versions || 0::bigint;
            end loop;
            versions[place] := greatest(versions[place], s.number);
        end if;
    end loop;

    if not one_by_one and 'reply' = any(ops) then
        for r in select * from write_outcomes(
            cut, ops, changes, step_writers, step_classes, ids, keys, bodies, dues, writtens
        ) loop
            new_replies := new_replies + r.added;
            moment := r.latest;
            written := written || array(select r.of_class where r.of_class <> all(written));
        end loop;
    end if;
    if cardinality(slot_change) > 0 then
        written := write_slots(
            written, cut, erased, repeats,
            slot_change, slot_writer, slot_class, slot_id, slot_name, slot_number, slot_value
        );
    end if;
    if cardinality(record_change) > 0 then
        written := write_records(
            written, cut, repeats, record_change, record_writer, record_class, record_key, record_value
        );
    end if;

    perform note_stored(written, versions);
    if cardinality(shortened) > 0 then
        perform promote_heads(shortened);
    end if;
    if new_replies > 0 then  -- faster than new ones come, so that the table levels off
        perform drop_expired_outcomes(moment, 4 * new_replies);
    end if;
    if more_tells <> 0 or more_parked <> 0 then
        insert into tallies as t values (me % 256, more_tells, more_parked) on conflict (lane)
            do update set tells = t.tells + more_tells, parked = t.parked + more_parked;
        return query select 'backlog', b.tells, b.parked, null::bytea from backlog b;
    end if;
    if cardinality(erased_capsules || redacted) > 0 then
        perform drop_capsules(erased_capsules || redacted);
        perform redact_tombstones(redacted, new_records);
    end if;
    if last_tombstone is not null then
        perform trim_tombstones(
            last_tombstone + 1 - most_tombstones, new_capsule_bytes, most_capsule_bytes
        );
    end if;
    if cardinality(revision_change) > 0
        or exists (select from records where class = any(written) and key = 'Fb')
    then
        perform write_revisions(
            me, revision_time, cut, repeats, revision_change, revision_writer, revision_class,
            revision_id, revision_body, sender_digest, sender_name,
            slot_change, slot_writer, slot_class, slot_id
        );
    end if;
end $$;
