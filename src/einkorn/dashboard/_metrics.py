"""Writes the text of `/metrics`. Labels name classes, methods and outcomes, and never a key."""

from collections.abc import Iterator
from itertools import accumulate
from typing import Any

from prometheus_client import REGISTRY, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from einkorn._system import System
from einkorn._system.admin import is_ready, survey

from ._census import STATES, Census, Counts
from ._meter import BOUNDS, Calls, Meter, Method

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

# Each bucket is a series for Prometheus to keep, so it gets half of the meter's, from 100 µs.
_EXPORTED = range(BOUNDS.index(1e-4), len(BOUNDS), 2)

# By their names in `ek.Statistics`.
_COUNTERS = {
    "turns": "Turns that have run.",
    "commits": "Batches of turns written to the store.",
    "store_failures": "Commits that failed.",
    "load_failures": "Grains that could not be loaded.",
    "failed_tells": "Tells that ended in an error, of which no caller heard.",
    "shed": "Calls that an overload has kept from running.",
    "sink_appends": "Tombstones handed to the sink.",
    "sink_failures": "Tombstones that the sink did not take.",
    "transactions": "Transactions across grains that have committed.",
    "reruns": "Times that such a transaction was rolled back, to run again.",
    "transaction_wait": "Time for which such transactions have waited for one another.",
}
_UNITS = {"transaction_wait": "seconds"}
_GAUGES = {
    "active_grains": ("active_grains", "Grains in memory."),
    "backlog": ("backlog_messages", "Durable tells that wait in the store."),
    "parked": ("parked_messages", "Durable messages that have given up."),
    "unhosted": ("unhosted_messages", "Stored messages for classes that nothing hosts."),
    "reminder_lag": ("reminder_lag_seconds", "How late the latest reminder fired."),
}


class _Snapshot(Collector):
    def __init__(self, families: list[Metric]) -> None:
        self._families = families

    def collect(self) -> list[Metric]:
        return self._families


async def metrics_text(system: System, meter: Meter, census: Census) -> bytes:
    """Return the node's metrics, those of the process, and any that the program registered."""
    cluster, totals = await survey(system), meter.totals()
    families = [*_of_the_node(system), _outcomes(totals), _latencies(totals)]
    families.append(_workflows(await census.counts()))
    if cluster is not None:
        families += _of_the_cluster(cluster)
    return generate_latest(_Snapshot(families)) + generate_latest(REGISTRY)


def _of_the_node(system: System) -> Iterator[Metric]:
    statistics = system.statistics()
    for name, meaning in _COUNTERS.items():
        count, unit = getattr(statistics, name), _UNITS.get(name, "")
        yield CounterMetricFamily(f"einkorn_{name}", meaning, count, unit=unit)
    for field, (name, meaning) in _GAUGES.items():
        yield GaugeMetricFamily(f"einkorn_{name}", meaning, getattr(statistics, field))
    yield GaugeMetricFamily("einkorn_ready", "1 if the node serves.", is_ready(system))


def _of_the_cluster(cluster: dict[str, Any]) -> list[Metric]:
    nodes = GaugeMetricFamily("einkorn_nodes", "Nodes in the cluster.", len(cluster["nodes"]))
    owned = GaugeMetricFamily("einkorn_owned_shards", "This node's shards.", labels=["class"])
    free = GaugeMetricFamily("einkorn_unowned_shards", "Shards of no node.", labels=["class"])
    own: dict[str, int] = next((node["shards"] for node in cluster["nodes"] if node["this"]), {})
    for kind in cluster["classes"]:
        owned.add_metric([kind["name"]], own.get(kind["name"], 0))
        free.add_metric([kind["name"]], kind["unowned"])
    return [nodes, owned, free]


def _workflows(counts: Counts) -> Metric:
    meaning = "Runs of workflows in the store that have not ended."
    family = GaugeMetricFamily("einkorn_workflows", meaning, labels=["class", "state"])
    for type, by_state in counts.items():
        for state in STATES:
            family.add_metric([type, state], by_state[state])
    return family


def _outcomes(totals: dict[Method, Calls]) -> Metric:
    labels = ["class", "method", "outcome"]
    family = CounterMetricFamily("einkorn_calls", "Calls handled on this node.", labels=labels)
    for method, calls in totals.items():
        # A series that begins at 1 hides its first crash from `rate`, so these begin at 0.
        for outcome, count in {"ok": 0, "crashed": 0, **calls.outcomes}.items():
            family.add_metric([*method, outcome], count)
    return family


def _latencies(totals: dict[Method, Calls]) -> Metric:
    meaning = "From a call's arrival to its answer, with the wait in the mailbox and the commit."
    name = "einkorn_call_duration_seconds"
    family = HistogramMetricFamily(name, meaning, labels=["class", "method"])
    for method, calls in totals.items():
        up_to = list(accumulate(calls.buckets))
        buckets = [(str(BOUNDS[index]), up_to[index]) for index in _EXPORTED]
        family.add_metric(method, [*buckets, ("+Inf", up_to[-1])], calls.seconds)
    return family
