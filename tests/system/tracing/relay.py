"""An app that prints each of its spans as a line of JSON."""

from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import ConsoleSpanExporter, SimpleSpanProcessor

import einkorn as ek

provider = TracerProvider()
exporter = ConsoleSpanExporter(formatter=lambda span: span.to_json(indent=None) + "\n")
provider.add_span_processor(SimpleSpanProcessor(exporter))
trace.set_tracer_provider(provider)


@ek.grain
class Relay:
    async def pass_on(self, keys: list[str]) -> None:
        if keys:
            await ek.tell(ek.lookup(Relay, keys[0]).pass_on, keys[1:])

    async def crash(self) -> None:
        raise KeyError

    async def refuse(self) -> None:
        raise ek.Refusal
