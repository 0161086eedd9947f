"""What the cells of a node share beyond the turn loop: the store, the root, the crash recorder."""

import itertools
import weakref
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from einkorn._core.codec import Codec
from einkorn._core.exits import Exit
from einkorn._core.log import Log
from einkorn.store import Committer

from ..crashes._recorder import CrashRecorder
from ..declare._spec import Spec
from ..turns._cell import Cell
from ..turns._message import Message
from ..turns._ref import Ref
from ..turns._runtime import Runtime
from ..turns._turn import Turn, TurnHooks
from ._lifecycle import ENDED

if TYPE_CHECKING:
    from ._actor import Actor, Parent
    from ._collector import ActorCollector

_MAX_EXITS = 1024


class Exports:
    """Finds the actors whose refs have been written to the store or sent to another process.

    Such a ref holds nothing, and nobody knows when the last copy is gone. So the latest exits are
    kept apart from their actors, which are freed as usual.
    """

    def __init__(self) -> None:
        self.actors: weakref.WeakValueDictionary[int, Actor] = weakref.WeakValueDictionary()
        self.exits: OrderedDict[int, Exit] = OrderedDict()

    def add(self, actor: "Actor") -> None:
        self.actors[actor.serial] = actor
        if actor.state is ENDED:
            self.note_end(actor)

    def note_end(self, actor: "Actor") -> None:
        if self.actors.get(actor.serial) is actor:
            assert actor.exit is not None
            self.exits[actor.serial] = actor.exit
            self.exits.move_to_end(actor.serial)
            if len(self.exits) > _MAX_EXITS:
                self.exits.popitem(last=False)


class Collector(TurnHooks):
    """Hears of references that move outside a turn. Until there is a heap, it has nothing to do."""

    def keep(self, actor: "Actor") -> None:
        """Keep an actor whose ref goes where it cannot be followed, such as the store."""

    def hand_value_to(self, turn: Turn | None, value: object) -> None:
        """Keep what a value refers to for that turn or, outside any, for good."""

    def follows(self, cell: Cell) -> bool:
        """Return whether the heap knows the cell as one that holds its objects."""
        return False

    def reminder_set(self, actor: "Actor", message: Message) -> None:
        """Keep a new reminder's arguments alive."""

    def reminder_over(self, actor: "Actor", message: Message) -> None:
        """Let go of a reminder's arguments."""

    def look_again(self, actor: "Actor") -> None:
        """Let go of what an actor has lost other than by a turn: a reminder, or its instance."""


class NodeRuntime(Runtime):
    """Adds what actors and grains need of their node to what the turn loop does."""

    __einkorn_opaque__ = True
    committer: Committer

    def __init__(
        self,
        codec: Codec,
        committer: Committer,
        log: Log,
        provided: Mapping[Any, object],
        call_timeout: float,
        *,
        capabilities: frozenset[str],
        root: "Parent",
        exports: Exports,
        crash_recorder: CrashRecorder,
    ) -> None:
        super().__init__(codec, committer, log, provided, call_timeout)
        self.capabilities = capabilities
        self.root = root
        self.exports = exports
        self.crash_recorder = crash_recorder
        self.serials = itertools.count(1)
        self.quarantined: dict[Actor, None] = {}
        self.find_remote_actor: Callable[[str, str, int | str], Ref] | None = None  # in a cluster
        self.collector = Collector()

    def get_collector(self) -> "ActorCollector":
        """Return the collector that has the heap, which the first caller makes."""
        from ._collector import ActorCollector  # most programs need no heap

        if not isinstance(self.collector, ActorCollector):
            self.collector = ActorCollector(self)
            self.attach(self.collector)
        return self.collector

    def lacks(self, spec: Spec) -> str | None:
        """Return why this node cannot run the class, if it cannot."""
        if not spec.requires or not (missing := spec.requires - self.capabilities):
            return None
        names = ", ".join(map(repr, sorted(missing)))
        return f"{spec.name} requires {names}, which open_system(capabilities=...) does not grant"
