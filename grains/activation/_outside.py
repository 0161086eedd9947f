"""Finishes, for one turn, the judgement of whether its handler may act outside the system.

The code shows that `await friend.greet()` is safe if `friend` is a ref, as an ask waits for the
grain's earlier commits by itself. Whether it is one only shows in the arguments and the fields.
"""

from collections.abc import Callable

from einkorn._core.errors import EinkornError
from einkorn.supervision import Message, Method, Ref, Runtime


def may_act_outside(
    message: Message, runtime: Runtime, read_field: Callable[[str], object]
) -> bool:
    """Return whether a turn that is about to begin could show the grain's state to the outside."""
    possible, arguments, fields = message.handler.effects()
    if possible or not (arguments or fields):
        return possible
    try:
        held = [*(_argument(message, name) for name in arguments), *map(read_field, fields)]
    except EinkornError:  # the turn will meet that itself
        return True
    return not all(
        one is None or (isinstance(one, Ref) and one._runtime is runtime) for one in held
    )


def _argument(message: Message, name: str) -> object:
    if not isinstance(method := message.handler, Method):
        return NotImplemented  # a hook's arguments are no refs
    passed = method.takes.bind(message.args, message.kwargs)
    passed.apply_defaults()
    return passed.arguments.get(name, NotImplemented)
