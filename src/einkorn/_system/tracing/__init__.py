"""Makes OpenTelemetry spans of calls. `_spans` is loaded only if tracing is on."""
