"""This lists every workload and target.

A group is a module with a list of `WORKLOADS` and a list of `TARGETS`. Add it to `GROUPS`.
"""

from . import (
    atomic,
    awaiting,
    baseline,
    bridge,
    clients,
    cluster,
    crashes,
    dashboard,
    durable,
    failover,
    growth,
    headline,
    heap,
    idle,
    imports,
    in_memory,
    large,
    latency,
    logs,
    mail,
    overload,
    peers,
    preemption,
    queries,
    savina,
    slow_disk,
    tables,
    tracing,
)

GROUPS = {
    "in-memory": in_memory,
    "savina": savina,
    "durable": durable,
    "mail": mail,
    "slow-disk": slow_disk,
    "latency": latency,
    "growth": growth,
    "idle": idle,
    "tables": tables,
    "logs": logs,
    "queries": queries,
    "large": large,
    "crashes": crashes,
    "clients": clients,
    "overload": overload,
    "cluster": cluster,
    "failover": failover,
    "atomic": atomic,
    "dashboard": dashboard,
    "bridge": bridge,
    "awaiting": awaiting,
    "tracing": tracing,
    "heap": heap,
    "preemption": preemption,
    "imports": imports,
    "baseline": baseline,
    "peers": peers,
}
WORKLOADS = {workload.name: workload for group in GROUPS.values() for workload in group.WORKLOADS}
MODULES = {w.name: group.__name__ for group in GROUPS.values() for w in group.WORKLOADS}
TARGETS = list(dict.fromkeys(t for group in (headline, *GROUPS.values()) for t in group.TARGETS))
