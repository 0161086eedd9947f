"""Spans on one node."""

import sys
from contextlib import suppress

import pytest
import trio
from opentelemetry.sdk.trace import SpanProcessor
from opentelemetry.sdk.trace.sampling import ALWAYS_OFF, ParentBased
from opentelemetry.trace import SpanKind, StatusCode, Tracer
from processes import python

import einkorn as ek
from einkorn._core.traceparent import TraceParent


class NoStock(ek.Refusal):
    pass


class Steps:
    tracer: Tracer = ek.consume()

    async def quick(self, secret=None):
        with self.tracer.start_as_current_span("own"):
            pass

    async def nothing(self):
        pass

    async def slow(self):
        await trio.sleep(10)

    async def crash(self, secret):
        raise KeyError(secret)

    async def refuse(self, secret):
        raise NoStock(secret)

    async def send_in_every_way(self, other):
        with self.tracer.start_as_current_span("own"):
            await trio.sleep(1)
            await other.quick()
        await ek.tell(other.nothing)
        await ek.tell_after(60, self.nothing)
        await ek.start_task(self.work, other)

    async def work(self, other):
        await other.nothing()


@ek.grain
class Depot(Steps):
    count: ek.u64 = 0

    @ek.retry(attempts=2)
    async def never(self):
        raise KeyError

    async def on_parked(self, message, error):
        pass

    async def unsendable(self):
        return object()


@ek.actor
class Clerk(Steps):
    async def run(self):
        await trio.sleep_forever()


@pytest.fixture
def traced(spans):
    def open_system(store=":memory:", tracing=spans.provider):
        return ek.open_system(store, provide={Tracer: spans.tracer}, tracing=tracing)

    return open_system


async def make(system, cls, key):
    return system.lookup(cls, key) if cls is Depot else await system.spawn(cls)


@pytest.mark.parametrize("cls", [Depot, Clerk])
async def test_a_trace_follows_asks_tells_reminders_and_tasks(traced, spans, autojump_clock, cls):
    async with traced() as system:
        one, other = await make(system, cls, "one"), await make(system, cls, "other")
        with spans.span("request"):
            await one.send_in_every_way(other)
        await trio.sleep(100)
    first = "request > X.send_in_every_way"
    assert [path.replace(cls.__name__, "X") for path in spans.paths()] == [
        *("request", first, f"{first} > X.nothing", f"{first} > X.nothing"),
        *(f"{first} > X.work", f"{first} > X.work > X.nothing"),
        *(f"{first} > own", f"{first} > own > X.quick", f"{first} > own > X.quick > own"),
    ]
    kinds = [(s.attributes["einkorn.kind"], s.kind) for s in spans if s.attributes]
    assert sorted(kinds) == [
        *[("ask", SpanKind.SERVER)] * 3,
        *((kind, SpanKind.CONSUMER) for kind in ("reminder", "task", "tell")),
    ]


async def test_callers_that_share_a_grain_keep_their_own_traces(traced, spans, autojump_clock):
    async def request(name):
        with spans.span(name):
            await depot.slow()
            await depot.quick()

    async with traced() as system:
        depot = system.lookup(Depot, "d")
        async with trio.open_nursery() as nursery:
            for name in "ab":
                nursery.start_soon(request, name)
        await depot.nothing()
    below = ("", " > Depot.quick", " > Depot.quick > own", " > Depot.slow")
    assert spans.paths() == ["Depot.nothing", *(name + rest for name in "ab" for rest in below)]


async def test_retries_and_parking_stay_in_the_trace_that_the_tombstones_name(
    traced, spans, autojump_clock
):
    async with traced() as system:
        with spans.span("request") as request:
            await ek.tell(system.lookup(Depot, "d").never)
        await trio.sleep(100)
        tombstones = await system.tombstones.list()
    attempt = "request > Depot.never"
    assert spans.paths() == ["request", attempt, attempt, "request > Depot.on_parked"]
    assert [span.attributes["einkorn.attempt"] for span in spans.named("Depot.never")] == [1, 2]
    assert [t.trace_id for t in tombstones] == [f"{request.context.trace_id:032x}"] * 2
    assert spans.named("Depot.never")[0].attributes["einkorn.message_id"] == (
        tombstones[0].message_id
    )


@pytest.mark.parametrize("cls", [Depot, Clerk])
async def test_a_crash_with_no_span_above_it_begins_the_trace_of_its_tombstone(
    traced, spans, autojump_clock, cls
):
    async with traced() as system:
        with pytest.raises(KeyError):
            await (await make(system, cls, "d")).crash("x")
        [tombstone], [span] = await system.tombstones.list(), spans
    assert tombstone.trace_id == f"{span.context.trace_id:032x}"


@pytest.mark.parametrize("cls", [Depot, Clerk])
async def test_each_tick_of_a_series_is_a_trace_linked_to_what_set_it(
    traced, spans, autojump_clock, cls
):
    async with traced() as system:
        with spans.span("request") as request:
            await ek.tell_every(10, (await make(system, cls, "d")).nothing)
        await trio.sleep(25)
    ticks = spans.named(f"{cls.__name__}.nothing")
    assert len({span.context.trace_id for span in spans}) == 3
    assert [tick.links[0].context.span_id for tick in ticks] == [request.context.span_id] * 2


async def test_an_activation_belongs_to_the_call_that_caused_it(traced, spans, autojump_clock):
    @ek.grain
    class Sleeper:
        async def on_activate(self):
            await ek.lookup(Depot, "d").nothing()

        async def wake(self):
            pass

    async with traced() as system:
        with spans.span("request"):
            await system.lookup(Sleeper, "s").wake()
            await system.delete(system.lookup(Sleeper, "s"))
    hook = "request > Sleeper.on_activate"
    assert spans.paths() == ["request", hook, f"{hook} > Depot.nothing", "request > Sleeper.wake"]


async def test_only_a_failure_is_an_error(traced, spans, autojump_clock):
    async with traced() as system:
        depot = system.lookup(Depot, "d")
        for call in (depot.crash("x"), depot.refuse("x"), depot.unsendable()):
            with suppress(KeyError, NoStock, ek.NotSendable):
                await call
        await ek.tell(depot.slow)
        await trio.sleep(1)
        with suppress(ek.NotDelivered):
            await ek.options(depot, timeout=1).nothing()
        await trio.sleep(10)
    seen = [
        (s.attributes["einkorn.outcome"], s.attributes.get("error.type"), s.status.status_code)
        for s in spans
    ]
    assert seen == [
        ("crashed", "KeyError", StatusCode.ERROR),
        ("refused", None, StatusCode.UNSET),
        ("crashed", "NotSendable", StatusCode.ERROR),
        ("rejected", "NotDelivered", StatusCode.ERROR),
        ("ok", None, StatusCode.UNSET),
    ]
    assert spans.named("Depot.nothing")[0].attributes["einkorn.kind"] == "ask"


@pytest.mark.parametrize(
    ("level", "revealed"),
    [
        ("none", []),
        ("type_only", ["crash"]),
        ("redacted", ["crash", "secret"]),
        ("full", ["crash", "secret", "hunter2", "alice"]),
    ],
)
async def test_spans_reveal_no_more_than_observe_allows(
    traced, spans, autojump_clock, level, revealed
):
    @ek.grain
    @ek.observe(current_message=level)
    class Vault(Steps):
        pass

    async with traced() as system:
        vault = system.lookup(Vault, "alice")
        for method in (vault.crash, vault.refuse):
            await ek.tell(method, "hunter2")
            with suppress(KeyError, NoStock):
                await method("hunter2")
        await ek.tell(ek.options(vault, idempotency_key="hunter2").slow)
        await trio.sleep(1000)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(vault.slow)
            await trio.sleep(1)
            with pytest.raises(ek.NotDelivered, match="alice"):
                await ek.options(vault, timeout=1).nothing()
    exported = "".join(span.to_json() for span in spans).replace("crashed", "")
    assert [w for w in ("crash", "secret", "hunter2", "alice") if w in exported] == revealed


async def test_a_request_that_is_not_sampled_has_no_spans_below_it(
    traced, spans, autojump_clock, make_spans
):
    unsampled = make_spans(sampler=ParentBased(ALWAYS_OFF))
    async with traced() as system:
        with unsampled.span("request"):
            await system.lookup(Depot, "one").send_in_every_way(system.lookup(Depot, "other"))
        await trio.sleep(100)
    assert list(spans) == []


async def test_a_broken_sampler_costs_only_spans(
    traced, spans, autojump_clock, caplog, monkeypatch
):
    monkeypatch.setattr(spans.provider.sampler, "should_sample", lambda *_, **__: 1 / 0)
    async with traced() as system:
        await system.lookup(Depot, "d").slow()
        assert await system.tombstones.list() == []
    assert "a span was lost: ZeroDivisionError" in caplog.text


async def test_an_exporters_io_is_no_breach_of_the_callers_pledge(
    traced, spans, autojump_clock, tmp_path
):
    class Writing(SpanProcessor):
        def on_end(self, span):
            (tmp_path / span.name).write_text("")

    @ek.actor
    @ek.requires("network")
    class Pledged:
        async def call(self, clerk):
            await clerk.nothing()

    spans.provider.add_span_processor(Writing())
    async with traced() as system:
        await (await system.spawn(Pledged)).call(await system.spawn(Clerk))
    assert (tmp_path / "Clerk.nothing").exists()


async def test_with_tracing_off_no_context_reaches_a_turn(traced, spans, autojump_clock):
    async with traced(tracing=False) as system:
        with spans.span("request"):
            await system.lookup(Depot, "d").quick()
    assert spans.paths() == ["own", "request"]


def test_nothing_of_opentelemetry_is_imported_while_it_is_off():
    program = """
import sys, trio, einkorn as ek
async def main():
    async with ek.open_system(":memory:"):
        assert "opentelemetry" not in sys.modules
trio.run(main)
"""
    python("-c", program)


def test_a_wrong_switch_or_a_missing_extra_is_named(monkeypatch):
    with pytest.raises(TypeError, match="True, False or a TracerProvider"):
        ek.connect("data", tracing="yes")
    monkeypatch.delitem(sys.modules, "einkorn._system.tracing._spans", raising=False)
    monkeypatch.setitem(sys.modules, "opentelemetry", None)
    with pytest.raises(ImportError, match=r"pip install .*einkorn\[otel\]"):
        ek.open_system(":memory:", tracing=True)


def test_a_malformed_traceparent_is_ignored():
    good = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
    assert str(TraceParent.parse(good)) == good
    for bad in ("", good + "\n", good.upper(), f"00-{'0' * 32}{good[35:]}", 5):
        assert TraceParent.parse(bad) is None
