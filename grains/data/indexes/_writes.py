"""Tells from a handler's bytecode that it cannot change certain fields.

A turn that may change a unique value must be able to wait for the store, so it cannot run in its
caller's stack. This spares the others that cost. In doubt, a handler may change anything.
"""

import dis
from collections.abc import Collection
from types import FunctionType


def keeps_to(function: object, readable: Collection[str], writable: Collection[str]) -> bool:
    """Tell whether all that it does with `self` is to read and to assign those attributes."""
    if type(function) is not FunctionType or not (code := function.__code__).co_argcount:
        return False
    if (own := code.co_varnames[0]) in code.co_cellvars:  # an inner function or `super()` has it
        return False
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for place, step in enumerate(steps):
        if step.opcode not in dis.haslocal:
            continue
        # Newer Pythons load two locals in one step, of which the last is on top.
        *beneath, top = step.argval if isinstance(step.argval, tuple) else (step.argval,)
        if own in beneath or (top == own and not _is_plain_use(steps, place, readable, writable)):
            return False
    return True


def _is_plain_use(
    steps: list[dis.Instruction], place: int, readable: Collection[str], writable: Collection[str]
) -> bool:
    use = steps[place + 1]
    if use.opname == "COPY" and use.arg == 1:  # as in `self.count += 1`
        use = steps[place + 2]
        return use.opname == "LOAD_ATTR" and use.argval in writable
    return use.argval in {"LOAD_ATTR": readable, "STORE_ATTR": writable}.get(use.opname, ())
