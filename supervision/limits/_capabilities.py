"""`@ek.requires`: what a class needs of its node, and a guard rail against using more.

It rests on an audit hook, so it is no sandbox: C code and open handles go unseen.
"""

import sys
import threading
from collections.abc import Callable
from functools import cache
from types import FrameType
from typing import Never

from einkorn._core.errors import PledgeViolation

from ..declare._policies import C, RequiresPolicy
from ..turns._turn import CURRENT, STEPPERS

BUILT_IN = frozenset({"network", "storage", "subprocess"})

_NEEDS = {
    **dict.fromkeys(("socket.__new__", "socket.getaddrinfo", "socket.gethostbyname"), "network"),
    **dict.fromkeys(("open", "sqlite3.connect"), "storage"),
    **dict.fromkeys(("subprocess.Popen", "os.system", "os.exec", "os.spawn"), "subprocess"),
    **dict.fromkeys(("os.fork", "os.forkpty", "os.posix_spawn"), "subprocess"),
}

# I/O that these do is not the handler's own: imports, tracebacks, logs, time zones, the runtime.
# Nor is that of an `on_close`, which only borrows the stack of whoever dropped the object.
_ON_THEIR_OWN_BEHALF = (
    *("importlib._bootstrap.", "importlib._bootstrap_external.", "zipimport."),
    *("_frozen_importlib.", "_frozen_importlib_external.", "linecache.", "logging.", "zoneinfo."),
    *("einkorn._core.", "einkorn.store.", "einkorn.grains.transport."),
    "einkorn.supervision.heap._cap.",
)


def requires(*capabilities: str, **unknown: Never) -> Callable[[C], C]:
    """Name all that the class uses: "network", "storage", "subprocess", or labels of your own."""
    RequiresPolicy.refuse_unknown(unknown)
    if not capabilities:
        problem = f"are missing: name {', '.join(sorted(BUILT_IN))} or others"
        raise RequiresPolicy.error("capabilities", problem)
    policy = RequiresPolicy(capabilities)
    _watch()
    return policy


@cache
def _watch() -> None:
    """Add the audit hook. It cannot be removed, so only a process that needs it gets one."""
    sys.addaudithook(_audit)


def _audit(event: str, args: tuple[object, ...]) -> None:
    if event not in _NEEDS or (turn := CURRENT.get()) is None:
        return
    declared, needed = turn.cell.spec.requires, _NEEDS[event]
    if not declared or needed in declared or _is_exempt(event, args, sys._getframe(1)):
        return
    what = f"{event} {args[0]!r}" if event == "open" else event
    violation = PledgeViolation(f"{turn.label} used {needed!r} ({what}), which @ek.requires omits")
    if threading.get_ident() == turn.cell.runtime.loop.thread:
        turn.cut(violation)
    elif turn.verdict is None:
        turn.verdict = violation  # only the loop's thread may cancel
    raise violation


def _is_exempt(event: str, args: tuple[object, ...], frame: FrameType | None) -> bool:
    if event == "open" and isinstance(args[0], int):
        return True  # a handle that is open already
    if event == "open" and isinstance(name := args[0], str) and name[:1] + name[-1:] == "<>":
        return True  # a SyntaxError looks for "<string>", also within 3.13's `traceback`
    zones = getattr(sys.modules.get("zoneinfo"), "TZPATH", ())
    if event == "open" and any(str(args[0]).startswith(f"{folder}/") for folder in zones):
        return True  # its C code leaves no frame to know it by
    while frame is not None and frame.f_code not in STEPPERS:
        module = f"{frame.f_globals.get('__name__')}."
        if module.startswith(_ON_THEIR_OWN_BEHALF) or (event, module) == ("open", "subprocess."):
            return True
        frame = frame.f_back
    return False
