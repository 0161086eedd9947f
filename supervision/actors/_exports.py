"""The actors whose refs have been written to the store or sent to another process.

Such a ref holds nothing, and nobody knows when the last copy is gone. So the latest exits are
kept apart from their actors, which are freed as usual.
"""

import weakref
from collections import OrderedDict
from typing import TYPE_CHECKING

from einkorn._core.exits import Exit

from ._lifecycle import State

if TYPE_CHECKING:
    from ._actor import Actor

_MAX_EXITS = 1024


class Exports:
    def __init__(self) -> None:
        self.actors: weakref.WeakValueDictionary[int, Actor] = weakref.WeakValueDictionary()
        self.exits: OrderedDict[int, Exit] = OrderedDict()

    def add(self, actor: "Actor") -> None:
        self.actors[actor.serial] = actor
        if actor.state is State.ENDED:
            self.note_end(actor)

    def note_end(self, actor: "Actor") -> None:
        if self.actors.get(actor.serial) is actor:
            assert actor.exit is not None
            self.exits[actor.serial] = actor.exit
            self.exits.move_to_end(actor.serial)
            if len(self.exits) > _MAX_EXITS:
                self.exits.popitem(last=False)
