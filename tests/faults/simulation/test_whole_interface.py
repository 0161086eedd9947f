"""`simulate` covers queries, history, erasure, Logs and workflows, as a user would write them."""

from datetime import timedelta

import pytest
from promises.calling import insist

import einkorn as ek


@ek.grain
@ek.index("status")
@ek.history()
class Refund:
    status: str = "new"
    events: ek.Log[str] = ek.Log()

    async def begin(self) -> ek.Task[str]:
        return await ek.start_task(self._refund)

    async def mark(self, status: str) -> None:
        self.status = status

    @ek.workflow
    async def _refund(self) -> str:
        await ek.ref(self).mark("waiting")
        await self.events.write("asked")
        if not await ek.wait_until(lambda: self.status == "approved", timedelta(days=7)):
            return "expired"
        await self.events.write(await ek.step("pay", lambda: "paid"))
        return "paid"


@pytest.mark.parametrize(("nodes", "quick", "many"), [(1, 3, 30), (3, 1, 10)])
def test_settle_finishes_what_faults_held_up_and_leaves_a_wait_alone(nodes, quick, many, full):
    async def scenario(system):
        refunds, began = [system.lookup(Refund, key) for key in "ab"], ek.now()
        tasks = [await insist(ek.options(one, idempotency_key="k").begin) for one in refunds]
        await ek.testing.settle(system)
        assert ek.now() - began < timedelta(hours=1)
        assert await system.find(Refund, status="waiting").count() == 2
        await refunds[0].mark("approved")
        assert await ek.result(tasks[0]) == "paid"
        assert [step.status for step in await system.steps(tasks[1])] == ["done", "done", "waiting"]
        assert await refunds[0].events.read() == ["asked", "paid"]
        assert [revision.number async for revision in system.history(refunds[0])] == [3, 2, 1]
        assert (await system.state_at(refunds[0], 2)).status == "waiting"
        await system.restore(refunds[0], 2)
        assert (await anext(system.changes(Refund))).state.status == "waiting"
        await system.erase(refunds[0])
        assert [row.key async for row in system.find(Refund)] == ["b"]
        if nodes == 1:
            await ek.testing.settle(system, after=timedelta(days=7))
            assert await ek.result(tasks[1]) == "expired"

    ek.testing.simulate(scenario, seeds=range(many if full else quick), nodes=nodes, dead_after=1)
