import pytest
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter


class Spans:
    """The real SDK, exporting to memory."""

    def __init__(self, **options):
        self._exporter = InMemorySpanExporter()
        self.provider = TracerProvider(shutdown_on_exit=False, **options)
        self.provider.add_span_processor(SimpleSpanProcessor(self._exporter))
        self.tracer = self.provider.get_tracer("test")
        self.span = self.tracer.start_as_current_span

    def __iter__(self):
        return iter(self._exporter.get_finished_spans())

    def named(self, name):
        return [span for span in self if span.name == name]

    def paths(self):
        """Each span as the names from its root down to it, in order."""
        by_id = {span.context.span_id: span for span in self}

        def path(span):
            if span.parent is None:
                return span.name
            parent = by_id[span.parent.span_id]
            assert parent.context.trace_id == span.context.trace_id
            return f"{path(parent)} > {span.name}"

        return sorted(map(path, self))


@pytest.fixture
def make_spans():
    return Spans


@pytest.fixture
def spans():
    return Spans()
