"""`/metrics`, as Prometheus's own parser reads it."""

import math
from contextlib import suppress

import pytest
import trio
from boxes import ask, cause_a_rerun
from sites import Site

import einkorn as ek
from einkorn.dashboard._meter import BOUNDS, quantile

CALLS, DURATION = "einkorn_calls_total", "einkorn_call_duration_seconds"


@ek.grain
class Till:
    total: int = 0

    async def on_activate(self) -> None:
        pass

    async def add(self, amount: int) -> None:
        if amount < 0:
            raise ek.Refusal
        self.total += 10 // amount

    async def wait(self, seconds: float) -> None:
        await trio.sleep(seconds)

    async def delegate(self) -> None:
        await ek.start_task(self._chore)

    async def _chore(self) -> None:
        await trio.sleep(0)


async def test_calls_are_counted_by_class_method_and_outcome_and_never_by_key(system, site):
    for number, amount in enumerate([1, 2, 3, -1, -1, 0]):
        with suppress(ek.Refusal, ZeroDivisionError):
            await system.lookup(Till, f"secret{number}").add(amount)
    await ek.tell(system.lookup(Till, "secret").add, 1)
    await system.lookup(Till, "secret").delegate()
    await ek.testing.settle(system)

    metrics = await site.metrics()
    assert {key[1:]: value for key, value in metrics.items() if key[0] == CALLS and value} == {
        ("Till", "add", "ok"): 4,
        ("Till", "add", "refused"): 2,
        ("Till", "add", "crashed"): 1,
        ("Till", "delegate", "ok"): 1,
    }
    assert metrics[CALLS, "Till", "delegate", "crashed"] == 0
    assert metrics[f"{DURATION}_count", "Till", "add"] == 7
    assert metrics["einkorn_commits_total",] == system.statistics().commits > 0
    assert metrics["einkorn_active_grains",] == system.statistics().active_grains > 0
    assert metrics["einkorn_ready",] == 1
    assert "secret" not in (await site.get("metrics")).text


@pytest.mark.parametrize("send", [ask, ek.tell])
async def test_a_transaction_that_runs_again_is_one_call_and_no_failure(system, site, send):
    await cause_a_rerun(system, send)
    await ek.testing.settle(system)
    metrics = await site.metrics()
    calls = {key[2:]: n for key, n in metrics.items() if key[0] == CALLS and n}
    once = dict.fromkeys([(name, "ok") for name in ("atomically", "patiently", "play", "read")], 1)
    assert calls == once | {("add", "ok"): 3}
    assert metrics[f"{DURATION}_count", "Box", "patiently"] == 1
    assert (metrics["einkorn_transactions_total",], metrics["einkorn_reruns_total",]) == (2, 1)
    waited = metrics["einkorn_transaction_wait_seconds_total",]
    assert waited == system.statistics().transaction_wait > 0
    data = await site.view("overview", lambda data: any(s["calls"] for s in data["samples"]))
    assert not any(sample["failed"] for sample in data["samples"])


async def test_a_class_that_hides_its_messages_is_counted_as_a_whole(system, site):
    @ek.grain
    @ek.observe(current_message="none")
    class ClosedTill(Till):
        pass

    await system.lookup(ClosedTill, 1).add(1)
    await system.lookup(ClosedTill, 1).wait(0)
    calls = {key[1:]: n for key, n in (await site.metrics()).items() if key[0] == CALLS and n}
    assert calls == {("ClosedTill", "*", "ok"): 2}


async def test_the_histogram_is_cumulative_and_holds_the_wait_in_the_mailbox(system, site):
    async with trio.open_nursery() as nursery:
        for _ in range(2):
            nursery.start_soon(system.lookup(Till, 1).wait, 0.06)
    metrics = await site.metrics()
    buckets = {float(key[2]): n for key, n in metrics.items() if key[0] == f"{DURATION}_bucket"}
    assert list(buckets) == sorted(buckets)
    assert list(buckets.values()) == sorted(buckets.values())
    assert (buckets[0.05], buckets[math.inf]) == (0, 2)
    assert buckets[0.1] <= 1
    assert metrics[f"{DURATION}_sum", "Till", "wait"] > 0.16


async def test_counters_keep_what_the_charts_have_taken(system, site):
    for total in (1, 2):
        await system.lookup(Till, 1).add(1)
        assert (await site.metrics())[CALLS, "Till", "add", "ok"] == total
        await site.view("activity", lambda data: data["methods"])


async def test_the_metrics_can_be_served_without_the_page(system):
    site = Site.of(system, page=False)
    await system.lookup(Till, 1).add(1)
    assert (await site.metrics())[CALLS, "Till", "add", "ok"] == 1
    paths = ("healthz", "readyz", "", "api/overview", "api/tombstones/1")
    assert [await site.status(path) for path in paths] == [200, 200, 404, 404, 404]


def test_a_quantile_lies_in_the_bucket_of_its_rank():
    buckets = [0] * (len(BOUNDS) + 1)
    assert quantile(buckets, 0.5) is None
    buckets[BOUNDS.index(0.0015)], buckets[BOUNDS.index(1)], buckets[-1] = 80, 19, 1
    assert quantile(buckets, 0.4) == pytest.approx(0.00125)
    assert 0.7 < quantile(buckets, 0.95) < 1
    assert quantile(buckets, 1) == BOUNDS[-1]


@ek.grain
class Errands:
    async def start(self, what: str, count: int) -> list[ek.Task]:
        return [await ek.start_task(self._run, what) for _ in range(count)]

    @ek.workflow
    @ek.retry(attempts=1)
    async def _run(self, what: str) -> None:
        if what == "sleep":
            await ek.sleep(3600)
        await ek.step(what, trio.sleep_forever if what == "work" else lambda: 1 / 0)


async def runs_by_state(site):
    metrics = await site.metrics()
    return {key[2]: n for key, n in metrics.items() if key[:2] == ("einkorn_workflows", "Errands")}


async def test_workflows_are_counted_by_class_and_state(system, site):
    errands = system.lookup(Errands, 1)
    sleepers = await errands.start("sleep", 3)
    await errands.start("crash", 2)
    await ek.testing.settle(system)
    [worker] = await errands.start("work", 1)
    while not (found := await runs_by_state(site))["running"]:
        pass
    assert found == {"running": 1, "waiting": 3, "parked": 2}
    for task in worker, *sleepers:
        await ek.cancel(task)
    await system.parked.drop(await system.parked.list())
    await ek.testing.settle(system)
    assert await runs_by_state(site) == {"running": 0, "waiting": 0, "parked": 0}


async def test_a_scrape_does_not_wait_for_many_runs_to_be_counted(system, site, monkeypatch):
    monkeypatch.setattr("einkorn.dashboard._census._READ_AT_ONCE", 4)
    monkeypatch.setattr("einkorn.dashboard._census._SHARE_OF_TIME", 1e-9)
    monkeypatch.setattr("einkorn.dashboard._census._LONGEST_PAUSE", 0.01)
    await system.lookup(Errands, 1).start("sleep", 40)
    await ek.testing.settle(system)
    assert await runs_by_state(site) == {}
    while not (found := await runs_by_state(site)):
        pass
    assert found == {"running": 0, "waiting": 40, "parked": 0}
