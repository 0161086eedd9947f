"""One trace across restarts, processes and event loops."""

import asyncio
import json
from pathlib import Path

import pytest
from hosting import Run
from opentelemetry.trace import SpanKind, StatusCode, Tracer
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

import einkorn as ek

APP = Path(__file__).with_name("relay.py")


@ek.grain
class Relay:
    """As much of relay.py's as a client needs."""

    async def pass_on(self, keys: list[str]) -> None: ...
    async def crash(self) -> None: ...
    async def refuse(self) -> None: ...


@ek.grain
class Courier:
    tracer: Tracer = ek.consume()

    async def deliver(self) -> None:
        await ek.publish("delivered", True)

    async def crash(self) -> None:
        raise KeyError

    async def use_asyncio(self) -> None:
        async def library():
            with self.tracer.start_as_current_span("library"):
                await asyncio.sleep(0)

        await ek.aio.call(library)


def exported(node):
    """The next span that relay.py prints."""
    return json.loads(node.expect('"trace_id"'))


async def test_a_trace_survives_a_restart_in_stored_mail(spans, tmp_path):
    async with ek.open_system(tmp_path, classes=[], tracing=spans.provider) as system:
        with spans.span("request"):
            await ek.tell(system.lookup(Courier, "c").deliver)
    assert spans.paths() == ["request"]
    options = {"provide": {Tracer: spans.tracer}, "tracing": spans.provider}
    async with ek.open_system(tmp_path, **options) as system:
        await ek.testing.settle(system)
    assert spans.paths() == ["request", "request > Courier.deliver"]


async def test_a_trace_goes_from_a_client_to_einkorn_run(spans, tmp_path):
    with Run(APP, "--store", tmp_path, "--tracing") as node:
        node.expect("Hosting")
        async with ek.connect(tmp_path, tracing=spans.provider) as client:
            relay = client.lookup(Relay, "a")
            with spans.span("request") as request:
                await relay.pass_on(["b"])
                asked, told = exported(node), exported(node)
                await ek.tell(relay.pass_on, [])
                told_by_client = exported(node)
                with pytest.raises(ek.Refusal):
                    await relay.refuse()
                with pytest.raises(KeyError):
                    await relay.crash()
        node.stop()
    ask, tell, refusal, crash, _ = spans
    assert {span.parent.span_id for span in (ask, tell)} == {request.context.span_id}
    assert (ask.kind, tell.kind) == (SpanKind.CLIENT, SpanKind.PRODUCER)
    assert asked["parent_id"] == f"0x{ask.context.span_id:016x}"
    assert told["parent_id"] == asked["context"]["span_id"]
    assert told_by_client["parent_id"] == f"0x{tell.context.span_id:016x}"
    assert told["context"]["trace_id"] == f"0x{request.context.trace_id:032x}"
    assert [s.status.status_code for s in (refusal, crash)] == [StatusCode.UNSET, StatusCode.ERROR]


async def test_a_node_that_does_not_trace_still_names_the_trace_in_a_tombstone(spans, tmp_path):
    async with (
        ek.open_system(tmp_path, provide={Tracer: None}) as system,
        ek.connect(tmp_path, tracing=spans.provider) as client,
    ):
        with pytest.raises(KeyError), spans.span("request") as request:
            await client.lookup(Courier, "c").crash()
        [tombstone] = await system.tombstones.list()
    assert tombstone.trace_id == f"{request.context.trace_id:032x}"


def test_a_trace_goes_from_asyncio_to_a_handler_and_back(spans, tmp_path):
    options = {"provide": {Tracer: spans.tracer}, "tracing": spans.provider}

    async def request(name, through):
        with spans.span(name):
            await through.lookup(Courier, "c").use_asyncio()

    async def main():
        async with (
            ek.aio.open_system(tmp_path, **options) as system,
            ek.aio.connect(tmp_path, tracing=spans.provider) as client,
        ):
            await asyncio.gather(request("host", system), request("web", client))

    asyncio.run(main())
    step = " > Courier.use_asyncio"
    assert [path for path in spans.paths() if path.endswith("library")] == [
        f"host{step} > library",
        f"web{step}{step} > library",
    ]


def test_a_trace_goes_from_a_thread_to_a_handler(spans):
    options = {"provide": {Tracer: spans.tracer}, "tracing": spans.provider}
    with ek.blocking.open_system(":memory:", **options) as system, spans.span("script"):
        system.call(system.lookup(Courier, "c").deliver)
    assert spans.paths() == ["script", "script > Courier.deliver"]


@ek.grain
class Gateway:
    async def headers(self) -> dict[str, str]:
        TraceContextTextMapPropagator().inject(carrier := {})
        return carrier

    async def publish_headers(self) -> None:
        await ek.publish("headers", await self.headers())

    async def crash(self) -> None:
        json.loads("")


@pytest.mark.parametrize(("entries", "kept"), [(2, 2), (32, 9)])
async def test_tracestate_travels_in_whole_entries(spans, tmp_path_factory, entries, kept):
    state = [f"v{n:02}={'x' * 200}" for n in range(entries)]
    headers = {"traceparent": f"00-{'a' * 32}-{'b' * 16}-01", "tracestate": ",".join(state)}
    store, tracing = tmp_path_factory.mktemp("t"), spans.provider
    async with (
        ek.open_system(store, tracing=tracing) as system,
        ek.connect(store, tracing=tracing) as client,
        system.subscribe("headers") as told,
    ):
        with spans.span("request", TraceContextTextMapPropagator().extract(headers)):
            for side in system, client:
                await ek.tell(side.lookup(Gateway, 1).publish_headers)
                for seen in await side.lookup(Gateway, 1).headers(), await told.receive():
                    assert seen["tracestate"].split(",") == state[:kept]


async def test_an_exceptions_type_is_fully_qualified(spans):
    async with ek.open_system(":memory:", tracing=spans.provider) as system:
        with pytest.raises(ValueError):
            await system.lookup(Gateway, 1).crash()
    [event] = spans.named("Gateway.crash")[0].events
    assert event.attributes["exception.type"] == "json.decoder.JSONDecodeError"
