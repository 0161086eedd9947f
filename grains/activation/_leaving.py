"""The chore that takes a grain out of memory."""

from contextlib import suppress
from typing import TYPE_CHECKING

from einkorn._core.errors import StoreError

from ._loading import activate
from ._phases import Phase

if TYPE_CHECKING:
    from ._activation import Activation


def owes_hook(grain: "Activation") -> bool:
    whole = grain.instance is not None and grain.gate.broken is None
    return whole and grain.runs_hook("on_deactivate") and not grain.runtime.closed


async def leave(grain: "Activation") -> None:
    grain.passivate()
    grain.give_up_round()
    while grain.tasks:  # their rows stay, so a successor starts them again
        for task in grain.tasks.values():
            task.interrupt()
        await grain.until_changed()
    if grain.phase is Phase.STALE and owes_hook(grain):
        await activate(grain)
    if owes_hook(grain):
        if grain.kind.registry.draining:
            grain.kind.registry.departed.add((grain.kind, grain.id))
        turn = grain.hook_turn(grain.spec.hooks["on_deactivate"])
        grain.conclude(turn, await grain.run_hook(turn))
    while grain.gate.uncommitted and grain.gate.broken is None:
        with suppress(StoreError):  # the turns that it concerns have been told
            await grain.gate.drained()
    grain.retire()
