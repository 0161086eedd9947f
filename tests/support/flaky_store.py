"""A real back end whose commits and reads can be held up or failed on request."""

from collections import deque
from contextlib import contextmanager
from functools import cache, partial

import trio
import trio.testing

import einkorn as ek
from einkorn.store import Backend, open_backend, shard_of

_statements = []  # those that are on their way to PostgreSQL or back


@cache
def _count_statements():
    """A node sends some that pass through no method of its back end."""
    from einkorn.store.postgres.connection._connection import Connection

    async def counted(connection, *statement, **options):
        _statements.append(connection)
        try:
            return await run(connection, *statement, **options)
        finally:
            _statements.remove(connection)

    run, Connection.run = Connection.run, counted


class FlakyStore(Backend):
    """Pass it to `open_system`, which closes it.

    Each commit takes its fate from `fates`, and each load from `load_fates`. A fate is "ok",
    "fail" (nothing is written), "ambiguous" (written, but reported as unknown) or "break"
    (written, and then an error that no back end should raise).
    """

    def __init__(self, real, location=None):
        self._stand_for(real)
        self.location = location
        self.fates = deque()
        self.load_fates = deque()
        self.batches = []  # the changes of each commit that reached the real store
        self.loads = 0
        self.delay = None  # an async function, awaited on both sides of each read and commit
        self._commits_open = None
        self._late_load = None
        self._busy = 0

    @classmethod
    async def open(cls, location):
        store = cls(await open_backend(location, "node"), location)
        if store.membership is not None:
            _count_statements()
        return store

    def _stand_for(self, real):
        self.real, self.secret, self.scopes = real, real.secret, real.scopes
        self.fenced, self.membership = real.fenced, real.membership

    async def twin(self):
        """For another node of the same cluster. It shares this one's fates, holds and counts."""
        twin = _Twin(self)
        twin._stand_for(await open_backend(self.location, "node"))
        return twin

    @contextmanager
    def holding_commits(self):
        """Commits wait, unwritten, until the block ends, and only then take their fates."""
        self._commits_open = opened = trio.Event()
        try:
            yield
        finally:
            self._commits_open = None
            opened.set()

    @contextmanager
    def holding_next_load(self):
        """The next load reads at once, but its answer only arrives when the block ends."""
        self._late_load = arrived = trio.Event()
        try:
            yield
        finally:
            self._late_load = None
            arrived.set()

    async def quiet(self):
        """Return when nothing more can happen until a hold ends or time passes."""
        await trio.testing.wait_all_tasks_blocked()
        while self._busy or _statements:
            await trio.lowlevel.checkpoint()
            await trio.testing.wait_all_tasks_blocked()

    async def count_tombstones(self):
        return len(await self.real.tombstones(None, 100_000))

    async def _call(self, method, *args):
        self._busy += 1
        try:
            if self.delay:
                await self.delay()
            result = await method(*args)
            if self.delay:
                await self.delay()
            return result
        finally:
            self._busy -= 1

    async def commit(self, changes):
        if self._commits_open is not None:
            await self._commits_open.wait()
        fate = self.fates.popleft() if self.fates else "ok"
        if fate == "fail":
            raise ek.StoreError("the commit failed on request")
        self.real.max_tombstones = self.max_tombstones
        left_out = await self._call(self.real.commit, changes)
        self.batches.append(list(changes))
        if fate == "ambiguous":
            raise ek.OutcomeUnknown("the commit's answer was lost on request")
        if fate == "break":
            raise OSError("the commit broke off on request")
        return left_out

    async def plant(self, change):
        """Write behind the system's back, before the class is in use."""
        if self.membership is not None:
            await self.membership.borrow(change.type, shard := shard_of(change.id, 64))
        assert await self.commit([change]) == {}
        if self.membership is not None:
            await self.membership.release(change.type, [shard])

    async def load(self, type, id, after="", limit=None):
        self.loads += 1
        late, self._late_load = self._late_load, None
        fate = self.load_fates.popleft() if self.load_fates else "ok"
        if fate != "ok":
            raise (ek.StoreError if fate == "fail" else OSError)("the load failed on request")
        stored = await self._call(self.real.load, type, id, after, limit)
        if late is not None:
            await late.wait()
        return stored

    async def find_remains(self):
        return await self.real.find_remains()

    async def find_drop(self):
        return await self.real.find_drop()

    async def record(self, type, key):
        return await self._call(self.real.record, type, key)

    async def records(self, *asked, **options):
        return await self._call(partial(self.real.records, **options), *asked)

    def snapshot(self):
        return self.real.snapshot()

    async def find_names(self, type, id, after):
        return await self._call(self.real.find_names, type, id, after)

    async def replies(self, type, id, after):
        return await self._call(self.real.replies, type, id, after)

    async def search_tombstones(self, wanted, after):
        return await self._call(self.real.search_tombstones, wanted, after)

    async def confirm(self):
        await self.real.confirm()

    async def resolve(self, type, name):
        return await self._call(self.real.resolve, type, name)

    async def id_with_state(self, type, key):
        return await self._call(self.real.id_with_state, type, key)

    async def types(self):
        return await self.real.types()

    async def keys(self, type, prefix, after, limit):
        return await self.real.keys(type, prefix, after, limit)

    async def marked(self, after, limit):
        return await self.real.marked(after, limit)

    async def tombstones(self, before, limit):
        return await self.real.tombstones(before, limit)

    async def tombstone(self, sequence):
        return await self.real.tombstone(sequence)

    async def prune_tombstones(self, before):
        return await self.real.prune_tombstones(before)

    async def take_over(self):
        await self.real.take_over()

    async def adopt(self, type, aliases):
        await self.real.adopt(type, aliases)

    async def aliases(self):
        return await self.real.aliases()

    async def shapes(self):
        return await self.real.shapes()

    async def put_shape(self, type, data, expected):
        return await self._call(self.real.put_shape, type, data, expected)

    async def stream_ends(self, type, id, stream):
        return await self._call(self.real.stream_ends, type, id, stream)

    async def pending_mail(self, type, limit):
        return await self.real.pending_mail(type, limit)

    async def mail_types(self):
        return await self.real.mail_types()

    async def due_receivers(self, type, now, skip, limit):
        return await self._call(self.real.due_receivers, type, now, skip, limit)

    async def due_mail(self, type, id, now, limit, max_bytes):
        return await self._call(self.real.due_mail, type, id, now, limit, max_bytes)

    async def reminders(self, after, limit):
        return await self.real.reminders(after, limit)

    async def parked(self, after, limit):
        return await self.real.parked(after, limit)

    async def stored_reply(self, type, id, digest, now):
        return await self._call(self.real.stored_reply, type, id, digest, now)

    def backlog(self):
        return self.real.backlog()

    async def aclose(self):
        await self.real.aclose()


class _Twin(FlakyStore):
    _OWN = ("real", "secret", "scopes", "fenced", "membership", "max_tombstones")

    def __init__(self, first):
        vars(self)["_first"] = first

    def __getattr__(self, name):
        return getattr(self._first, name)

    def __setattr__(self, name, value):
        object.__setattr__(self if name in self._OWN else self._first, name, value)
