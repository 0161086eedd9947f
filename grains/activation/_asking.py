"""An ask from a grain's turn: it waits for the earlier turns, and its answer is recorded."""

from typing import TYPE_CHECKING, Any

import trio

from einkorn._core.errors import Deadlock, NotDelivered
from einkorn.supervision import Message, Turn, dispatch, wait_for_answer

from ._transaction import transaction_of

if TYPE_CHECKING:
    from ._activation import Activation


async def ask_from_grain(grain: "Activation", turn: Turn, message: Message) -> Any:
    journal = None
    if (transaction := transaction_of(turn)) is not None:
        transaction.note_ask()
        journal = transaction.start_recording()
    if journal is None:
        return await _ask(grain, turn, message)
    entry = journal.note_ask(message)
    try:
        result = await _ask(grain, turn, message)
    except Exception as error:
        journal.note_error(entry, error)
        raise
    journal.note_result(entry, result)
    return result


async def _ask(grain: "Activation", turn: Turn, message: Message) -> Any:
    assert message.ref is not None
    timeout = message.ref._options.timeout
    if grain.gate.uncommitted or grain.gate.broken is not None:
        timeout = await _wait_for_earlier_turns(grain, message, timeout)
    dispatch(message.ref, message, turn)
    if message.awaited:
        await wait_for_answer(message, timeout)
    # A cycle through other nodes is found where its last ask arrives, too late to give way there.
    if isinstance(message.error, Deadlock) and grain.turn is turn and grain.give_way(None, None):
        await trio.lowlevel.checkpoint()
    return message.outcome()


async def _wait_for_earlier_turns(grain: "Activation", message: Message, timeout: float) -> float:
    """An ask must not show state that may never reach the disk. Returns the time left."""
    deadline = trio.current_time() + timeout
    with trio.move_on_at(deadline):
        await grain.gate.drained()
        return max(0.0, deadline - trio.current_time())
    late = f"the store took over {timeout:g} s to commit the turns before this one"
    raise NotDelivered(
        f"the call of {message.handler.name} on {message.ref!r} was not sent: {late}"
    )
