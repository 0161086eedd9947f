"""The ways in which a store on PostgreSQL could lose or double a write, or answer from the past."""

import logging
import math
from contextlib import closing

import postgres
import psycopg
import pytest
import trio
from postgres import until
from proxy import REQUESTS, DatabaseProxy
from psycopg import pq

import einkorn as ek
from einkorn.store import RUNNING, Change, GrainAddress, NewMail
from einkorn.store.postgres._member import Member
from einkorn.store.postgres.connection._connection import Connection
from einkorn.store.postgres.connection._url import parse_url

WAITING = "select pid from pg_stat_activity where wait_event_type = 'Lock'"


@ek.grain
class Fenced:
    n: int = 0

    async def add(self) -> int:
        self.n += 1
        return self.n

    async def get(self) -> int:
        return self.n

    async def refuse(self) -> None:
        raise ek.Refusal(f"it is only {self.n}")


def put(n):
    return [Change("A", 1, version=1, slots={"n": n})]


async def get(backend):
    return (await backend.load("A", 1)).slots.get("n")


async def outcome_into(outcomes, function, *arguments):
    try:
        outcomes.append(await function(*arguments))
    except Exception as error:
        outcomes.append(error)


@pytest.fixture
def silent(monkeypatch):
    """No node beats, so each looks dead, and none learns that it has been deposed."""

    async def no_beat(self):
        pass

    monkeypatch.setattr(Member, "_beat", no_beat)


@pytest.fixture
def wire(url, monkeypatch):
    """Keeps the last commit that was sent, to deliver it late as a pooler or a proxy might."""

    class Wire:
        fate = "ok"  # of the next commit; or "held back", or "answer lost"
        last = None

        async def deliver_late(self):
            with closing(Connection(parse_url(url), "a pooler")) as connection:
                await run(connection, *self.last)

    async def tapped(connection, *statement, **options):
        if "commit_batch($1" not in statement[0]:
            return await run(connection, *statement, **options)
        wire.last, fate, wire.fate = statement, wire.fate, "ok"
        answer = None if fate == "held back" else await run(connection, *statement)
        if fate != "ok":
            connection.close()
            raise ek.OutcomeUnknown("the connection was cut")
        return answer

    wire, run = Wire(), Connection.run
    monkeypatch.setattr(Connection, "run", tapped)
    return wire


@pytest.mark.parametrize("takeover", ["delete from nodes", "update shards set epoch = epoch + 1"])
async def test_no_takeover_comes_between_the_check_and_the_commit(url, opened, sql, takeover):
    async with opened(url) as backend, trio.open_nursery() as nursery:
        await backend.commit(put(1))
        with postgres.shared().connect(url) as other, other.transaction():
            other.execute("select from slots for update")  # stalls the commit after its check
            nursery.start_soon(backend.commit, put(2))
            await until(lambda: sql(WAITING))
            sql("set lock_timeout = '50ms'")
            with pytest.raises(psycopg.errors.LockNotAvailable):
                sql(takeover)


async def test_a_commit_that_waited_behind_a_takeover_writes_nothing(url, opened, sql):
    outcomes = []
    async with opened(url) as backend:
        await backend.commit(put(1))
        async with trio.open_nursery() as nursery:
            with postgres.shared().connect(url) as other, other.transaction():
                other.execute("update shards set epoch = epoch + 1")
                nursery.start_soon(outcome_into, outcomes, backend.commit, put(2))
                await until(lambda: outcomes or sql(WAITING))
        assert "does not own the shard of A/1" in str(outcomes[0][0])
        assert await get(backend) == 1


async def test_a_successor_sees_the_commit_that_it_had_to_wait_for(url, opened, sql, silent):
    async def succeed():
        async with opened(url, dead_after=0.2) as successor:
            return await get(successor)

    outcomes = []
    async with opened(url, dead_after=0.2) as old, trio.open_nursery() as nursery:
        await old.commit(put(1))
        with postgres.shared().connect(url) as late, late.transaction():
            late.execute("update nodes set seq = seq + 1; update slots set number = number + 1")
            nursery.start_soon(outcome_into, outcomes, succeed)
            await until(lambda: outcomes or sql(WAITING))
    assert outcomes == [2]


async def test_a_late_duplicate_of_a_batch_does_nothing(url, opened, wire):
    async with opened(url) as backend:
        await backend.commit([*put(1), Change(sends=[letter()])])
        first = wire.last
        await backend.commit(put(2))
        wire.last = first
        with pytest.raises(ek.StoreError, match="fenced off"):
            await wire.deliver_late()
        assert (await get(backend), len(await backend.due_mail("A", 1, 0, 9, 99))) == (2, 1)


async def test_a_lost_answer_is_looked_up_with_what_it_left_out(url, opened, wire):
    async with opened(url) as backend:
        await backend.commit([Change("A", 1, "ann")])
        for fate in "held back", "answer lost":
            wire.fate = fate
            with pytest.raises(ek.OutcomeUnknown):
                await backend.commit([*put(1), Change("A", 2, "ann")])
            left_out = await backend.find_outcome()
            assert (left_out is None) == (await get(backend) is None) == (fate == "held back")
        assert {index: type(error) for index, error in left_out.items()} == {1: ek.NameTaken}


async def test_a_shard_that_has_moved_on_turns_a_batch_away(url, opened, sql):
    async with opened(url) as backend:
        await backend.commit(put(1))
        sql("update shards set seq = seq + 1")
        assert list(await backend.commit([*put(2), Change(sends=[letter()])])) == [0]
        assert (await get(backend), backend.backlog().tells) == (1, 1)


async def test_a_node_that_stopped_while_holding_locks_is_cut_off(url, opened, sql, silent):
    async with opened(url, dead_after=0.2) as old:
        await old.commit(put(1))
        stuck = old.member.connection._libpq
        for statement in b"begin", f"update {parse_url(url).schema}.nodes set seq = 9".encode():
            assert stuck.exec_(statement).status == pq.ExecStatus.COMMAND_OK
        with trio.fail_after(20):
            async with opened(url, dead_after=0.2) as successor:
                assert await successor.commit(put(2)) == {}
        with pytest.raises(ek.StoreLocked, match="has lost the store"):
            await old.commit(put(3))
    assert sql("select count(*) from nodes") == [(0,)]


async def test_a_lost_commit_cannot_arrive_after_a_read_has_missed_it(url, opened, wire):
    async with opened(url) as backend:
        await backend.commit(put(1))
        wire.fate = "held back"
        with pytest.raises(ek.OutcomeUnknown, match="may have taken effect"):
            await backend.commit(put(2))
        assert await get(backend) == 1
        with pytest.raises(ek.StoreError, match="fenced off"):
            await wire.deliver_late()
        assert await backend.commit(put(3)) == {}


def letter(kind="tell", due=0.0):
    return NewMail(GrainAddress("A", 1), kind.encode().ljust(16), "uid", kind, b"", due)


async def test_after_a_lost_answer_the_host_goes_on_and_inherits_nothing(url, opened, wire):
    async with opened(url) as backend:
        wire.fate = "answer lost"
        with pytest.raises(ek.OutcomeUnknown):
            await backend.commit([*put(1), Change(sends=[letter(), letter("task", RUNNING)])])
        assert await get(backend) == 1
        found = await backend.due_mail("A", 1, 0, 9, 99)
        assert [(mail.kind, mail.inherited) for mail in found] == [("tell", False)]
        assert await backend.commit(put(2)) == {}


@pytest.mark.parametrize("busy", [True, False])
async def test_connections_that_go_silent_with_the_heartbeats_are_given_up(url, opened, sql, busy):
    def beats():
        return sql("select beat from pulses")[0][0]

    with closing(DatabaseProxy(postgres.shared(), url)) as path, trio.fail_after(60):
        async with opened(path.url, dead_after=0.5) as backend:
            await backend.commit(put(1))
            await until(beats)
            backend.member.connection._patience = backend._reads._patience = math.inf
            path.forget()
            outcomes, before = [], beats()
            async with trio.open_nursery() as nursery:
                if busy:
                    nursery.start_soon(outcome_into, outcomes, backend.commit, put(2))
                    nursery.start_soon(outcome_into, outcomes, get, backend)
                await until(lambda: beats() > before + 2)
            assert {type(o) for o in outcomes} <= {ek.OutcomeUnknown, ek.StoreError}
            assert await get(backend) == 1
            assert await backend.commit(put(3)) == {}


async def test_a_database_that_hangs_does_not_hold_up_a_shutdown(url, monkeypatch):
    monkeypatch.setattr("einkorn._system._shutdown._TIME_FOR_THE_STORE", 0.05)
    monkeypatch.setattr("einkorn.store.postgres._member._TIME_TO_LEAVE", 0.05)
    options = {"classes": [Fenced], "shutdown_timeout": 0, "dead_after": 3600}
    written, loaded = [], []
    with closing(DatabaseProxy(postgres.shared(), url)) as path:
        patient = f"{path.url}&connect_timeout=3600"
        async with trio.open_nursery() as nursery, ek.open_system(patient, **options) as system:
            await system.lookup(Fenced, 1).add()
            backend = system._node.backend
            backend.member.connection._patience = backend._reads._patience = math.inf
            path.hold(REQUESTS, caller=b"writes")
            nursery.start_soon(outcome_into, written, system.lookup(Fenced, 1).add)
            await until(lambda: path.stuck(REQUESTS, b"writes"))
            path.hold(REQUESTS)
            nursery.start_soon(outcome_into, loaded, system.lookup(Fenced, 2).add)
            await until(lambda: path.stuck(REQUESTS, b"reads"))
    assert [type(outcome) for outcome in written + loaded] == [ek.OutcomeUnknown, ek.SystemClosed]


async def test_a_commit_that_outlasts_its_deadline_has_an_unknown_outcome(url, opened, sql):
    outcomes = []
    async with opened(url) as backend:
        await backend.commit(put(1))
        with postgres.shared().connect(url) as other, other.transaction():
            other.execute("select from slots for update")
            async with trio.open_nursery() as nursery:
                for n in (2, 3):
                    nursery.start_soon(outcome_into, outcomes, backend.commit, put(n))
                await until(lambda: sql(WAITING))
                backend.finish_by(trio.current_time())
    assert [type(outcome) for outcome in outcomes] == [ek.OutcomeUnknown, ek.StoreError]


async def test_a_commit_that_the_database_refuses_writes_nothing(url, opened, sql):
    async with opened(url) as backend:
        sql("alter table slots add check (slot <> 'bad')")
        with pytest.raises(ek.StoreError, match="check constraint"):
            await backend.commit([*put(1), Change("A", 2, slots={"bad": 1})])
        assert await get(backend) is None
        assert await backend.commit(put(2)) == {}


@pytest.mark.parametrize(("method", "answer"), [("get", 2), ("refuse", "it is only 2"), ("add", 3)])
async def test_a_deposed_node_answers_nothing_from_memory(url, opened, silent, method, answer):
    async with ek.open_system(url, dead_after=0.2) as old:
        stale = old.lookup(Fenced, "a")
        assert await stale.add() == 1
        async with opened(url, dead_after=0.2) as store, ek.open_system(store) as successor:
            assert await successor.lookup(Fenced, "a").add() == 2
        outcomes = []
        await outcome_into(outcomes, getattr(stale, method))
        assert str(outcomes[0]) == str(answer)


async def test_a_read_of_one_term_does_not_pass_the_check_of_the_next(url, sql, nursery):
    async with ek.open_system(url, dead_after=0.5) as system:
        stale, backend, outcomes = system.lookup(Fenced, 1), system._node.backend, []
        await stale.add()
        confirm, go_on = backend.confirm, trio.Event()

        async def slow_to_answer():
            backend.confirm = confirm
            await confirm()
            outcomes.append("checked")
            await go_on.wait()

        backend.confirm = slow_to_answer
        nursery.start_soon(stale.get)
        await until(lambda: outcomes)
        sql("delete from nodes; update slots set value = '\\x02'")  # as a successor would
        nursery.start_soon(outcome_into, outcomes, stale.get)
        await until(lambda: not system.statistics().active_grains)
        await trio.sleep(0.5)  # time enough to join again
        go_on.set()
        await until(lambda: len(outcomes) == 2)
    assert outcomes[1] == 2 or isinstance(outcomes[1], ek.StoreError)


async def test_a_host_stops_when_the_database_has_forgotten_its_commits(url, sql):
    answers = []
    with pytest.raises(ek.StoreError, match="has lost commits that it acknowledged"):
        async with ek.open_system(url) as system:
            grain = system.lookup(Fenced, "a")
            await grain.add()
            sql("update nodes set seq = seq - 1")  # as on a replica that was behind
            with trio.CancelScope(shield=True):
                await outcome_into(answers, grain.get)
            await trio.sleep(5)
    assert [type(answer) for answer in answers] == [ek.StoreError]


async def test_a_cancelled_wait_for_a_standby_is_no_success(own_server, opened):
    def require(standby):
        admin.execute(f"alter system set synchronous_standby_names = '{standby}'")
        admin.execute("select pg_reload_conf()")

    def cancel_the_wait():
        cancel = "select pg_cancel_backend(pid) from pg_stat_activity where wait_event = 'SyncRep'"
        return admin.execute(cancel).fetchall()

    with own_server.connect() as admin:
        async with opened(own_server.url()) as backend:
            await backend.commit(put(0))
            require("absent")
            outcomes, cancelled = [], []
            while not cancelled:  # the setting takes a moment to arrive
                outcomes.clear()
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(outcome_into, outcomes, backend.commit, put(1))
                    await until(lambda: cancelled.extend(cancel_the_wait()) or outcomes)
            require("")
    assert isinstance(outcomes[0], ek.OutcomeUnknown) and "standby" in str(outcomes[0])


async def test_settings_that_lose_writes_are_warned_of(own_server, opened, caplog):
    async with opened(own_server.url()):
        assert not caplog.records
    with own_server.connect() as admin:
        admin.execute("alter system set fsync = off")
        admin.execute("alter system set synchronous_commit = off")
    own_server.crash()
    own_server.start()
    async with opened(own_server.url()):
        warned = [(r.levelno, r.getMessage().split(" at ")[0]) for r in caplog.records]
    assert warned == [(logging.WARNING, f"{s} is off") for s in ("fsync", "synchronous_commit")]


async def test_a_watcher_that_keeps_reconnecting_evicts_nobody(url, opened, silent):
    async with opened(url, dead_after=1) as host, opened(url, "guest", 1) as guest:
        run = guest.member.connection.read

        async def on_a_new_session(*statement):
            polls.append(statement)
            if len(polls) == 16:
                raise ek.StoreError("enough")
            guest.member.connection.close()
            return await run(*statement)

        polls, guest.member.connection.read = [], on_a_new_session
        with pytest.raises(ek.StoreError, match="enough"):
            await guest.commit(put(1))
        assert await host.commit(put(2)) == {}
