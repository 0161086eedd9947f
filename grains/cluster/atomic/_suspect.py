"""Keeps a joined call that ends its node from ending another with each rerun.

A joined call has a new id in each attempt. So it is known by its root's message, its grain and its
method, and the node that has lost its answer makes the next such call a suspect. The retries
of a stored message have a second mark, or two deaths by chance would park it with no other run.
"""

from einkorn.supervision import Message, Step

from ...activation._activation import Activation
from ...activation.suspects._suspects import Suspect
from ...classes._ref import GrainRef

WINDOW = 300.0  # for which a lost call, and its mark, are remembered


def suspect_id(root_id: str, call: Message) -> str:
    assert isinstance(call.ref, GrainRef)
    return f"{root_id} {call.ref._label()}.{call.handler.name}"


class SuspectCall:
    """Is the `Guard` of a joined call whose like has been lost."""

    def __init__(self, root_id: str, root_attempt: int, call: Message) -> None:
        assert isinstance(call.ref, GrainRef)
        self._suspects = call.ref._class.registry.suspects
        id = f"{suspect_id(root_id, call)} {min(root_attempt, 2)}"
        self._suspect = Suspect(id, call, call.ref._runtime.now(), WINDOW)

    async def guard(self, grain: Activation, step: Step) -> None:
        assert grain.mailbox is not None
        await self._suspects.run(self._suspect._replace(message=grain.mailbox.first()), grain, step)

    async def run_turn(self, grain: Activation, turn: Step) -> None:
        if (refusal := await self._suspects.refusal(self._suspect, grain)) is not None:
            raise refusal
        await self._suspects.run_marked(self._suspect, grain, turn, lambda: True)
