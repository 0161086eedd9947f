"""The spans of workflows and of their steps."""

import pytest
from opentelemetry.trace import StatusCode, Tracer

import einkorn as ek


@ek.grain
class Bank:
    async def pay(self) -> None:
        pass


class Refunds:
    tracer: Tracer = ek.consume()
    approved: bool = False

    async def start(self, method: str) -> ek.Task:
        return await ek.start_task(getattr(self, method))

    async def approve(self) -> None:
        self.approved = True

    def _score(self) -> None:
        with self.tracer.start_as_current_span("model"):
            pass

    @ek.workflow
    async def _refund(self) -> None:
        with ek.branch("secret"):
            await ek.step("score", self._score)
        await ek.wait_until(lambda: self.approved)
        await ek.lookup(Bank, "secret").pay()

    @ek.workflow
    @ek.retry(attempts=2, backoff=0.001)
    async def _flaky(self) -> None:
        await ek.step("divide", lambda: 1 // (ek.context().attempt - 1))
        await ek.step("no value", object)


@ek.grain
class Order(Refunds):
    pass


@ek.aio.grain
class AsyncioOrder(Refunds):
    pass


@ek.grain
@ek.observe(current_message="none")
class Hidden(Refunds):
    pass


def opened(store, spans):
    return ek.open_system(store, tracing=spans.provider, provide={Tracer: spans.tracer})


@pytest.mark.parametrize("cls", [Order, AsyncioOrder])
async def test_each_step_is_one_span_in_the_trace_of_its_run_across_a_restart(cls, spans, tmp_path):
    async with opened(tmp_path, spans) as system:
        task = await system.lookup(cls, 1).start("_refund")
        await ek.testing.settle(system)
    async with opened(tmp_path, spans) as system:
        await (order := system.lookup(cls, 1)).approve()
        await ek.result(ek.Task(order, task._uid))
    run = "X.start > X._refund"
    assert [path.replace(cls.__name__, "X") for path in spans.paths()] == [
        *("X.approve", "X.start", run, run),
        *(f"{run} > X._refund[call]", f"{run} > X._refund[call] > Bank.pay"),
        *(f"{run} > X._refund[score]", f"{run} > X._refund[score] > model"),
    ]
    assert "secret" not in "".join(span.to_json() for span in spans)


async def test_each_attempt_has_its_own_outcome_and_its_tombstone_names_the_trace(spans):
    async with opened(":memory:", spans) as system:
        with pytest.raises(ek.WorkflowFailed):
            await ek.result(await system.lookup(Order, 1).start("_flaky"))
        traces = {tombstone.trace_id for tombstone in await system.tombstones.list()}
    steps = [span for span in spans if span.attributes["einkorn.kind"] == "step"]
    names = "einkorn.step", "einkorn.attempt", "einkorn.outcome", "error.type"
    assert [tuple(map(span.attributes.get, names)) for span in steps] == [
        ("divide", 1, "crashed", "ZeroDivisionError"),
        ("divide", 2, "ok", None),
        ("no value", 1, "crashed", "NotSendable"),
    ]
    assert steps[0].status.status_code is StatusCode.ERROR
    assert traces == {f"{span.context.trace_id:032x}" for span in spans}


async def test_a_class_that_hides_its_methods_hides_its_steps(spans):
    async with opened(":memory:", spans) as system:
        await system.lookup(Hidden, 1).start("_refund")
        await ek.testing.settle(system)
    assert "Hidden > Hidden > Hidden > model" in spans.paths()
    assert "score" not in "".join(span.to_json() for span in spans)
