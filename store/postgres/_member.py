"""This process as a node: joining, its shards, and every write that it makes.

Invariant: after a write whose outcome is unknown, nothing is read or written until the node has
raised its epoch. Reading again instead could say "not written" of a write that then commits, and
sending it again could apply it twice. The same goes for another node's write under a `Grant`.
"""

import os
import secrets
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

import trio

from einkorn._core.errors import OutcomeUnknown, StoreError

from .._membership import Deposed, Profile, TermEnd
from ._definitions import REVISION
from ._heartbeat import Heartbeat
from ._promotions import PromotionWatcher
from ._watch import sessions_of, wait_for_the_dead
from .connection._binary import Parameter, Row, blobs, ints, placeholders, texts, utf8
from .connection._connection import Background, Connection, Deadlocked
from .connection._url import DatabaseUrl
from .reading._queries import ANSWER, IS_WRITTEN

_TIME_TO_LEAVE = 2.0
_TRIES_AFTER_A_DEADLOCK = 4

Shard = tuple[int, int]  # a class's number, and one of its shards
Read = Callable[[str, int], Awaitable[list[Row]]]


@dataclass(slots=True)
class Fence:
    """Holds what a row of `nodes` or `shards` must still say for a commit to pass."""

    epoch: int
    seq: int
    shard_epoch: int = 0  # a shard's `tenure`, which only a claim raises


class Member:
    """Stands for this process in one term, and makes its writes one at a time."""

    def __init__(self, target: DatabaseUrl, dead_after: float) -> None:
        self.id = secrets.randbits(63)
        self.joined = False
        self.end = TermEnd()
        self.fence = Fence(1, 0)
        self.shards: dict[Shard, Fence] = {}
        self.numbers: dict[str, int] = {}  # of the classes, by any of their names
        self.aliases: dict[str, str] = {}  # the current names, by the earlier ones
        self._writes = sessions_of(self.id, "writes")  # the name of its sessions, past and present
        self.connection = Connection(target, self._writes)
        self._needed = [self.connection]
        self._heart = Heartbeat(target, self.id, dead_after, self._needed, self._check_term)
        self._promotions = PromotionWatcher(target, sessions_of(self.id, "looks"), dead_after)
        self._target = target
        self.dead_after = dead_after
        self._alone = True
        self._may_have_joined = False
        self._in_doubt = False
        self._ended_epoch = 0
        self._turn = trio.Lock()
        self._revision = REVISION
        self._tasks: list[Background] = []

    def also_needs(self, *connections: Connection) -> None:
        """Have these share the heartbeat's fate, and the heartbeat theirs."""
        self._needed += connections

    @property
    def was_refused(self) -> bool:
        """Say whether the database, though up, has turned one of the connections away."""
        return any(c.was_refused for c in (*self._needed, self._heart.connection))

    # Coming and going.

    async def join(self, profile: Profile | None = None, revision: int = REVISION) -> None:
        """Wait until those in the way are seen to be dead, or raise `StoreLocked`.

        With no profile it is no node of a cluster: it owns every shard, and keeps all others out.
        The store must have that revision. Only a copy's source, which is just read, has another.
        """
        process = f"process {os.getpid()} on {socket.gethostname()}"
        alone, own = profile is None, profile or Profile("", "", False, ())
        about = own.id, own.address, own.secure, texts(own.capabilities), own.draining
        details: list[Parameter] = [self.id, process, float(self.dead_after), alone, *about]
        if revision:  # format 1 has no such parameter
            details.append(revision)
        async with self._turn:
            self.end.raise_if_set()
            if self.joined:
                return
            await self._connect()
            self._alone, self._revision, self._may_have_joined = alone, revision, True
            joining = f"select @.join_nodes({placeholders(details)})"
            while not (await self.connection.read(joining, *details))[0][0]:
                await wait_for_the_dead(self.connection, self._target, self.dead_after, alone)
            self.joined = True
            self._tasks = [Background(self._beat), Background(self._promotions.run)]
            await self._take_stock()

    async def _connect(self) -> None:
        """Make both connections or neither, so that nodes short of room starve no other."""
        await self.connection.connect()
        try:
            await self._heart.connection.connect()
        except StoreError:
            self.connection.close()
            raise

    async def leave(self) -> None:
        """Free the shards for a successor. If that fails, it has to wait for `dead_after`."""
        self.end.set(StoreError("the store is closed"))
        for task in self._tasks:
            await task.stop()
        with trio.CancelScope(shield=True):
            async with self._turn:
                if self._may_have_joined:
                    self._may_have_joined = False
                    self.connection.finish_by(trio.current_time() + _TIME_TO_LEAVE)
                    with suppress(StoreError):
                        await self.connection.read("select @.leave($1, $2)", self.id, self._writes)
                self.connection.close()
                self._heart.connection.close()

    async def _beat(self) -> None:
        await self._heart.run(self.end)

    async def _check_term(self, is_listed: bool) -> None:
        """End the term if the heartbeat finds the node deposed, or its commits lost."""
        try:
            await self.confirm(self._heart.connection.read)
            if not is_listed:  # its row is there, but in a restored dump
                self.end.set(self._deposed())
        finally:
            if self.end.reason is not None:
                self.connection.stop_waiting()  # its session has been ended

    def _deposed(self) -> Deposed:
        return Deposed(
            f"this process has lost the store at {self._target}: it was silent for longer than "
            f"dead_after ({self.dead_after:g} s), so another took over"
        )

    # Writing.

    @asynccontextmanager
    async def writing(self) -> AsyncIterator[None]:
        """Give the sole use of the connection, with no doubt left. The block is not cancelled."""
        with trio.CancelScope(shield=True):
            try:
                self._turn.acquire_nowait()  # a pause here would let turns run before the send
            except trio.WouldBlock:
                await self._turn.acquire()
            try:
                await self._promotions.until_up_to_date()
                self.end.raise_if_set()
                if self._must_raise_epoch:
                    await self._raise_epoch()
                yield
            finally:
                self._turn.release()

    async def write(self, function: str, *arguments: Parameter) -> list[Row]:
        """Call a function that takes the node and its epoch first. Use it within `writing`."""
        arguments = self.id, self.fence.epoch, *arguments
        statement = f"select * from @.{function}({placeholders(arguments)})"
        try:
            for _ in range(_TRIES_AFTER_A_DEADLOCK):
                with suppress(Deadlocked):
                    return await self.connection.run(statement, *arguments)
            return await self.connection.run(statement, *arguments)
        except StoreError:
            if self.connection.connected:
                await self.confirm(self.connection.read)  # which may have the better explanation
                self._in_doubt = True
            raise
        except BaseException:
            self._in_doubt = True
            raise

    def end_epoch(self, epoch: int) -> None:
        """Have a later epoch begin before the next read or write."""
        self._ended_epoch = max(self._ended_epoch, epoch)

    @property
    def _must_raise_epoch(self) -> bool:
        return self._in_doubt or self.fence.epoch <= self._ended_epoch

    async def settle_doubt(self) -> None:
        await self._promotions.until_up_to_date()
        self.end.raise_if_set()
        while self._must_raise_epoch:
            async with self.writing():
                pass

    async def lost_answer(self, sent_under: Fence) -> list[Row] | None:
        """Look up the answer to the last commit, as `Backend.find_outcome` describes."""
        details = self.id, sent_under.epoch, sent_under.seq + 1
        try:
            with suppress(Deposed):
                await self.settle_doubt()
            async with self._turn:
                ((is_written,),) = await self.connection.read(IS_WRITTEN, *details)
                if is_written is not None:
                    answer = await self.connection.read(ANSWER, self.id, details[2])
                    return answer if is_written else None
        except StoreError:
            can_ask_again = self.end.reason is None or isinstance(self.end.reason, Deposed)
            if can_ask_again and trio.current_time() < self.connection.deadline:
                raise
        raise OutcomeUnknown("the database cannot tell what became of the commit")

    async def confirm(self, read: Read) -> None:
        """Check the node's own row, which speaks for its shards, as none leaves it unasked."""
        acknowledged = self.fence.seq  # a commit may end while this is on its way
        rows = await read("select epoch, seq from @.nodes where id = $1", self.id)
        await self._judge(rows, acknowledged, read)

    async def _judge(self, rows: list[Row], acknowledged: int, read: Read) -> Fence:
        """Return the fence in the node's row, or end the term, and raise why."""
        if rows:
            kept = rows[0][1]
        elif self._revision == REVISION:
            query = "select coalesce(max(seq), -1) from @.departures where node = $1"
            kept = (await read(query, self.id))[0][0]
        else:  # a copy's source, which has written nothing
            kept = acknowledged
        if kept < acknowledged:
            self.end.set(
                StoreError(
                    f"the database at {self._target} has lost commits that it acknowledged, as "
                    "after a restore or a failover to a replica that was behind; open it again"
                )
            )
        elif not rows:
            self.end.set(self._deposed())
        self.end.raise_if_set()
        return Fence(*rows[0])

    async def _raise_epoch(self) -> None:
        raising = "select * from @.raise_epoch($1, $2)"
        rows = await self.connection.read(raising, self.id, self._writes)
        self.fence = await self._judge(rows, self.fence.seq, self.connection.read)
        await self._take_stock()

    # Classes and shards.

    async def _take_stock(self) -> None:
        """Learn the classes, and which shards are ours. State is only loaded after this."""
        try:
            if self._alone:
                await self.connection.read("select @.claim_all($1, $2)", self.id, self.fence.epoch)
            else:
                await self._count_as_a_commit()
            classes = await self.connection.read(
                "select n.name, number, c.name "
                "from @.class_names n join @.classes c on number = class"
            )
            shards = await self.connection.read(
                "select class, shard, epoch, seq, tenure from @.shards where owner = $1", self.id
            )
        except BaseException:
            self._in_doubt = True
            raise
        self.numbers = {name.decode(): number for name, number, _ in classes}
        self.aliases = {old.decode(): now.decode() for old, _, now in classes if old != now}
        self.shards = {(number, shard): Fence(*fence) for number, shard, *fence in shards}
        self._in_doubt = False

    async def _count_as_a_commit(self) -> None:
        """Raise `seq`, or a node that only reads would not notice a failover lose its claim."""
        counting = """
            update @.nodes set seq = seq + 1 where (id, epoch, seq) = ($1, $2, $3) returning seq
        """
        if not await self.connection.read(counting, self.id, self.fence.epoch, self.fence.seq):
            await self.confirm(self.connection.read)
            raise StoreError(f"{self._target} refused a statement: the node is fenced off")
        self.fence.seq += 1

    async def _rearrange(self, function: str, *arguments: Parameter) -> list[Row]:
        try:
            rows = await self.write(function, *arguments)
        except OutcomeUnknown as error:  # no turn has been written, and this can be done again
            raise StoreError(str(error)) from None
        await self._take_stock()
        return rows

    async def register(self, types: Iterable[str]) -> None:
        """See that each of these classes has a number. Use it within `writing`."""
        if new := [utf8(type) for type in types if type not in self.numbers]:
            await self._rearrange("register", blobs(new))

    async def adopt(self, type: str, aliases: Sequence[str]) -> list[str]:
        """Merge classes, or return those that stand in the way, as each has stored something."""
        async with self.writing():
            current = {self.aliases.get(name, name) for name in (type, *aliases)}
            if current == {type} and type in self.numbers:
                return []
            rows = await self._rearrange("adopt", blobs([utf8(n) for n in (type, *aliases)]))
            return [name.decode() for (name,) in rows]

    async def put_shape(self, type: str, data: bytes, expected: bytes | None) -> bool:
        """Compare and set. That needs no fence, but must wait for a sole writer, as a join does."""
        putting, details = "select @.put_shape($1, $2, $3, $4)", (utf8(type), data, expected)
        async with self.writing():
            while (done := (await self.connection.read(putting, self.id, *details))[0][0]) is None:
                await wait_for_the_dead(self.connection, self._target, self.dead_after, alone=False)
        return bool(done)

    async def claim(self, type: str, version: int, quota: int) -> None:
        """Offer to host a class, and take free shards up to the quota."""
        async with self.writing():
            await self.register([type])
            await self._rearrange("claim", self.numbers[type], version, quota)

    async def borrow(self, type: str, shard: int) -> None:
        async with self.writing():
            await self.register([type])
            await self._rearrange("borrow", self.numbers[type], shard)

    async def owned(self, type: str) -> dict[int, int]:
        await self.settle_doubt()
        wanted = self.numbers.get(type)
        return {
            shard: f.shard_epoch for (number, shard), f in self.shards.items() if number == wanted
        }

    async def release(self, type: str, shards: Collection[int]) -> None:
        """Free these shards. The caller has settled their turns, and dropped their grains."""
        async with self.writing():
            await self._rearrange("release", self.numbers[type], ints(list(shards)))
