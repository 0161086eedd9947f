"""The branch on the root's node, which collects the others' changes and tells them the outcome.

Invariant: a branch that has handed over its changes keeps its grains until it is told the outcome,
and "aborted" is only said of a commit that can never happen.
"""

from collections.abc import Awaitable, Callable
from functools import partial

import trio

from einkorn._core.errors import EinkornError, OutcomeUnknown
from einkorn.store import Change
from einkorn.supervision import Failure

from ...atomic import Attempt, RootTurn
from ._branch import Branch, Peers
from ._records import Ending, Identity, Outcome, Report, pack, unpack_changes

_TIME_TO_ANSWER = 5.0  # at its end; after that it runs again
_TIME_TO_UNWIND = 0.05  # for a root that is rolled back; after that its branches do not wait


def branch_of(peers: Peers, attempt: Attempt) -> Branch:
    """Return an attempt's branch, which a root only gets once it reaches for another node."""
    return attempt.remote if isinstance(attempt.remote, Branch) else RootBranch(peers, attempt)


class RootBranch(Branch):
    """Is the `Branches` of the attempt that has the root's turn."""

    def __init__(self, peers: Peers, attempt: Attempt) -> None:
        root, runtime = attempt.coordinator, peers.runtime
        assert isinstance(root, RootTurn)
        message = root.message
        identity = Identity(
            runtime.new_id(), runtime.id, message.message_id(), root.root_label, message.attempt
        )
        super().__init__(peers, attempt, identity)
        root.spread(self)
        self.changes: list[tuple[int, Change]] = []
        self._outcome: Outcome = "unknown"
        self._runs = root.runs
        self._has_given_way = False
        self._over = trio.Event()
        self._enlisted: dict[str, str] = {}  # the nodes, by the tokens of their branches
        self._enlisting = trio.lowlevel.ParkingLot()

    def news(self) -> Report:
        attempt, ending = self.attempt, None
        if self._has_given_way:
            ending = Ending(gives_way=True)
        elif attempt.stopped is not None:  # the root knows why, and ignores any echo of this
            ending = self._ending(Failure(attempt.not_run("the call"), crashed=False, cut=True))
        return Report(attempt.clock, self.all_tallies(), b"", ending)

    async def tell_outcome(self, node: str, token: str) -> Outcome:
        """Answer a branch that has enlisted. If its connection ends first, so does the branch."""
        self._enlisted[token] = node
        self._enlisting.unpark_all()
        try:
            await self._over.wait()
        except trio.Cancelled:
            self.attempt.coordinator.run_again()
            raise
        return self._outcome

    async def until_over(self) -> None:
        await self._over.wait()

    async def hear_of_its_end(self) -> None:
        """Wait for a moment, as a branch's news that it has given way may be on its way still."""
        with trio.move_on_after(_TIME_TO_UNWIND):
            await self._over.wait()

    def stop(self) -> None:
        super().stop()
        if (places := self._runs.places) is not None and places.are_kept:
            self._has_given_way = True
            places.add(self._peers.contested.note(self.attempt))
            self._peers.contested.vouch_for(self.id, places)
        if not self._over.is_set():
            self._runtime.timers.call_later(_TIME_TO_UNWIND, self._stop_the_others)

    def _stop_the_others(self) -> None:
        """Free their grains, if the root's turn is slow to end, as it is in a shielded wait."""
        for node in () if self._over.is_set() else self._enlisted.values():
            self._peers.tell(node, "end", self.id, pack(self.news()))

    # As the root's turn sees it.

    async def prepare(self) -> bool:
        # Changes that are made in vain cost their grains a reload, so no wound must come after one.
        if len(self.tallies) > 1 and not await self._with_all(partial(self._agrees, "hold")):
            return False
        return await self._with_all(self._collect)

    async def confirm(self) -> bool:
        with trio.move_on_after(_TIME_TO_ANSWER, shield=True):
            return await self._with_all(partial(self._agrees, "confirm"))
        return False

    def settle(self, failed: EinkornError | None) -> None:
        if self._has_given_way:
            self._outcome = "gave way"
        elif not isinstance(failed, OutcomeUnknown):
            self._outcome = "committed" if failed is None else "aborted"
        del self._peers.branches[self.id]
        self.changes = []
        self._over.set()

    async def _with_all(self, step: Callable[[str], Awaitable[bool]]) -> bool:
        """Take a step with each other branch, side by side, and tell whether all went well."""
        if len(self.tallies) < 2:
            return all([await step(node) for node in list(self.tallies)])

        async def take(node: str) -> None:
            if not await step(node):
                nursery.cancel_scope.cancel()
            else:
                left.remove(node)

        left = set(self.tallies)
        async with trio.open_nursery() as nursery:
            for node in self.tallies:
                nursery.start_soon(take, node)
        return not left

    async def _agrees(self, name: str, node: str) -> bool:
        token = self.tallies[node].token
        return bool(await self._peers.ask(node, name, self.id, token, bool, _TIME_TO_ANSWER))

    async def _collect(self, node: str) -> bool:
        data, token, shape = bytearray(), self.tallies[node].token, tuple[int, bytes]
        while True:
            wanted = token, len(data)
            page = await self._peers.ask(node, "prepare", self.id, wanted, shape, _TIME_TO_ANSWER)
            if page is None:
                return False
            data += page[1]
            if len(data) >= page[0]:
                self.changes += unpack_changes(bytes(data))
                return token in self._enlisted or await self._enlists(token)

    async def _enlists(self, token: str) -> bool:
        """Wait for a call that comes by another connection, and would be too late after the end."""
        with trio.move_on_after(_TIME_TO_ANSWER):
            while token not in self._enlisted:
                await self._enlisting.park()
        return token in self._enlisted
