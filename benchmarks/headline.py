"""These are the tables at the top of RESULTS.md. Each has a flag of its name."""

from . import failover, history, indexes, logs, overload, queries, workflows
from ._model import Target

TARGETS = [
    Target("durable-int", over="durable-int:sqlite3", at_least=7),
    Target("durable-dict", over="durable-dict:baseline", at_least=1.8),
    Target("transfers", over="transfers:baseline", at_least=2),
    Target("durable-1", over="durable-1:bare", at_least=0.8),
    Target("atomic-10000", over="atomic-10000:sqlite3", at_least=1.5),
    Target("atomic-10", over="atomic-10:sqlite3", at_least=1),
    Target("atomic-checkout", over="atomic-checkout:sqlite3"),
    Target("atomic-pg-10000", over="atomic-pg-10000:psycopg", at_least=1.5),
    Target("atomic-pg-10", over="atomic-pg-10:psycopg", at_least=2),
    Target("atomic-pg-checkout", over="atomic-pg-checkout:psycopg"),
    Target("atomic-3-10000"),
    Target("atomic-3-10"),
    Target("atomic-3-checkout"),
    Target("aio-client-read-100", over="aio-client-read-100:casty", at_least=1.2),
    Target("aio-client-write-100", over="aio-client-write-100:baseline", at_least=2.5),
    Target("aio-client-write-1", over="aio-client-write-1:baseline", at_least=1.5),
    Target("aio-handler-100", over="aio-call-100:baseline", at_least=4),
    Target("cluster-1", over="cluster-1:psycopg", at_least=3.5),
    Target("cluster-3-node", over="cluster-3-node:baseline", at_most=0.6),
    Target("tell", over="tell:casty", at_least=0.8),
    Target("ask-suspending", over="ask-suspending:casty", at_least=1),
    Target("ask-metrics", over="ask", at_least=0.8),
    Target("ask", over="ask:baseline", at_least=1),
    Target("spawn", over="spawn:baseline", at_least=1),
    Target("idle-actor", over="idle-actor:baseline", at_most=1),
    Target("idle-pause", at_most=100),
    Target("filling-pause"),
    Target("first-call", over="first-call:baseline", at_most=0.6),
    Target("first-call-after-trio", over="first-call-after-trio:baseline"),
]
_DATA = [t for group in (queries, indexes, history, logs, workflows) for t in group.TARGETS]
_STRAIN = [
    *overload.TARGETS,
    Target("cluster-kill", under=1.5),
    *failover.TARGETS,
    Target("cluster-tell-backlog", over="cluster-tell", under=1.5),
    *(Target(f"large-{case}-pause", under=50) for case in ("table", "migrate", "clear", "delete")),
    *map(Target, ["large-load", "large-table-call", "large-delete-call"]),
    *map(Target, ["crowd-storm-call", "crowd-memory", "crowd-shutdown"]),
]
TABLES = {"headline": TARGETS, "data-and-workflows": _DATA, "strain": _STRAIN}


def workloads_of(table: str) -> list[str]:
    """List what a table needs, so that the two sides of each ratio run side by side."""
    return list(dict.fromkeys(name for t in TABLES[table] for name in (t.workload, *t.others)))
