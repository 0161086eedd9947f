"""Switches tracing on. Nothing of OpenTelemetry is imported while it is off."""

from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from ._spans import Tracer


class TracerProvider(Protocol):
    """Describes OpenTelemetry's provider, so that type checkers do not need the package."""

    def get_tracer(self, instrumenting_module_name: str, /) -> Any: ...


def tracer_for(tracing: bool | TracerProvider) -> "Tracer | None":
    if tracing is False:
        return None
    if tracing is not True and not hasattr(tracing, "get_tracer"):
        raise TypeError(f"tracing must be True, False or a TracerProvider, not {tracing!r}")
    try:
        from ._spans import Tracer
    except ModuleNotFoundError as error:
        install = 'pip install "/path/to/einkorn[otel]"'
        raise ImportError(f"tracing needs OpenTelemetry: {install} ({error})") from None
    return Tracer(None if tracing is True else tracing)
