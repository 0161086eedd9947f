"""The same workloads in other libraries, each used in the fastest way that its own docs offer.

A peer's module is imported only by its own trials. None reaches beyond loopback, and none
sends telemetry.
"""

import shutil
import subprocess
from functools import cache, partial
from importlib import import_module, metadata

from .. import clients, durable, in_memory, workflows
from .._model import Result, Target, Trial, Workload

# nigrains needs Python 3.14 from its 0.4 on, so pip picks the newest that the interpreter can run.
REQUIREMENTS = ["pykka==4.5.0", "xoscar==0.12.2", "nigrains>=0.3.1,<=0.10.2", "casty==0.30.2"]
REQUIREMENTS += ["dbos==3.4.0"]
LIBRARIES = ["nigrains", "xoscar", "casty", "pykka"]
PEERS = [*LIBRARIES, "Erlang", "dbos"]

_ASK = ["nigrains", "xoscar", "casty", "pykka", "Erlang"]
# For each of einkorn's workloads: the function in a peer's module, its arguments, and who has it.
_TASKS: dict[str, tuple[str, dict[str, object], list[str]]] = {
    "ask": ("asks", {"callers": 1}, _ASK),
    "ask-100": ("asks", {"callers": 100}, _ASK),
    "ask-suspending": ("suspending_asks", {}, _ASK),
    "tell": ("tells", {}, ["xoscar", "casty", "pykka", "Erlang"]),
    "spawn": ("spawns", {}, _ASK),
    "idle-actor": ("spawns", {}, _ASK),
    "durable-1": ("durable_calls", {"callers": 1}, ["casty"]),
    "durable-256": ("durable_calls", {"callers": 256}, ["casty"]),
    "client-read-1": ("remote_asks", {"callers": 1}, ["xoscar", "casty"]),
    "client-read-100": ("remote_asks", {"callers": 100}, ["xoscar", "casty"]),
    "aio-client-read-100": ("remote_asks", {"callers": 100}, ["casty"]),
    "steps": ("steps", {}, ["dbos"]),
    "runs": ("runs", {}, ["dbos"]),
}


@cache
def version_of(peer: str) -> str | None:
    """None if it is not installed."""
    if peer != "Erlang":
        return next((found.version for found in metadata.distributions(name=peer)), None)
    if not (shutil.which("erl") and shutil.which("erlc")):
        return None
    command = ["erl", "-noshell", "-eval", "io:put_chars(erlang:system_info(otp_release)), halt()."]
    return "OTP " + subprocess.run(command, capture_output=True, text=True, check=True).stdout


def _measure(peer: str, function: str, trial: Trial, **arguments: object) -> Result:
    module = import_module(f"{__name__}._{peer.lower()}")
    result: Result = getattr(module, function)(trial, **arguments)
    return result


_shared = cache(lambda peer, function, **arguments: partial(_measure, peer, function, **arguments))
_OWN = {w.name: w for group in (in_memory, durable, clients, workflows) for w in group.WORKLOADS}

WORKLOADS = [
    Workload(
        f"{task}:{peer}",
        f"The same in {peer}",
        _OWN[task].unit,
        _shared(peer, function, **arguments),
        figure=_OWN[task].figure,
    )
    for task, (function, arguments, peers) in _TASKS.items()
    for peer in peers
]


def _among(task: str, peers: list[str] = LIBRARIES) -> tuple[str, ...]:
    return tuple(f"{task}:{peer}" for peer in peers if peer in _TASKS[task][2])


TARGETS = [
    Target("ask", _among("ask"), at_least=1.5),
    Target("ask-100", _among("ask-100"), at_least=1.5),
    Target("ask-suspending", "ask-suspending:casty", at_least=1.5),
    Target("ask-suspending", "ask-suspending:pykka", at_least=1.5),
    Target("ask-suspending", _among("ask-suspending")),
    Target("tell", _among("tell"), at_least=1.5),
    Target("spawn", _among("spawn"), at_least=1),
    Target("idle-actor", _among("idle-actor"), under=1),
    Target("durable-1", "durable-1:casty", at_least=1),
    Target("durable-256", "durable-256:casty"),
    Target("client-read-1", _among("client-read-1"), at_least=1),
    Target("client-read-100", _among("client-read-100"), at_least=1),
]
