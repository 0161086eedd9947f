"""Reads from a function's bytecode what it calls, awaits and assigns, without running it.

Invariant: a term is never wrong. An instruction that is not known here takes its operands as
`escaped` and leaves `UNKNOWN`, and code whose stack does not add up has no reading. So a new Python
makes a reading vaguer. Reading the source instead would fail in a REPL and in a frozen program.
"""

import dis
import heapq
import inspect
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from types import CodeType, FunctionType
from typing import Any, TypeAlias

from ._decorators import closure_of


@dataclass(frozen=True, slots=True)
class Variable:
    """Stands for a parameter, a local or a variable of the closure."""

    name: str


@dataclass(frozen=True, slots=True)
class Global:
    name: str


@dataclass(frozen=True, slots=True, eq=False)
class Constant:
    value: object


@dataclass(frozen=True, slots=True)
class Attribute:
    of: "Term"
    name: str


@dataclass(frozen=True, slots=True)
class Starred:
    """Stands for `*of`, among a call's arguments."""

    of: "Term"


@dataclass(frozen=True, slots=True)
class Call:
    """Stands for a call. The last `arguments` go by `keywords`; those of a `**` are left out."""

    callee: "Term"
    arguments: tuple["Term", ...] = ()
    keywords: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Either:
    """Stands for what a conditional expression gives."""

    terms: frozenset["Term"]


@dataclass(frozen=True, slots=True)
class _Items:
    """Stands for a list that may be about to become a call's arguments."""

    terms: tuple["Term", ...]


@dataclass(frozen=True, slots=True)
class Comprehension:
    """Stands for a list or a set that is made of `element`s."""

    element: "Term"


Term: TypeAlias = (
    Variable | Global | Constant | Attribute | Starred | Call | Either | Comprehension | _Items
)

UNKNOWN = Global("<unknown>")
_NULL = Global("<null>")  # CPython's filler beside a callable


@dataclass
class Reading:
    """Says what a function and those nested in it may do, in no order."""

    calls: set[Call] = field(default_factory=set)
    attributes: set[Attribute] = field(default_factory=set)  # that it reads
    assigned: defaultdict[Term, set[Term]] = field(default_factory=lambda: defaultdict(set))
    reused: set[Term] = field(default_factory=set)  # variables that are read, and copied values
    awaited: set[Term] = field(default_factory=set)
    returned: set[Term] = field(default_factory=set)
    results: defaultdict[object, set[Term]] = field(default_factory=lambda: defaultdict(set))
    dropped: set[Term] = field(default_factory=set)  # as the value of a bare statement is
    escaped: set[Term] = field(default_factory=set)  # used in a way that is not followed


class _Unreadable(Exception):
    pass


def read_code(code: CodeType) -> Reading | None:
    """Return what the code may do, or None if its instructions cannot be followed."""
    reading = Reading()
    try:
        _Reader(code, reading, None).read()
    except (_Unreadable, IndexError):
        return None
    return reading


def parameters_of(code: CodeType) -> tuple[str, ...]:
    """Return the names of all parameters: positional, keyword-only, `*` and `**`."""
    starred = (code.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)).bit_count()
    return code.co_varnames[: code.co_argcount + code.co_kwonlyargcount + starred]


def _unfinished(term: Term) -> Term:
    """Return what a term is after an exception, which drops a comprehension through no mistake."""
    parts = term.terms if isinstance(term, Either) else (term,)
    return UNKNOWN if any(isinstance(part, Comprehension) for part in parts) else term


def _is_comprehension(term: Term) -> bool:
    """Return whether it is the code of one, which before Python 3.12 is a function of its own."""
    code = term.value if isinstance(term, Constant) else None
    return isinstance(code, CodeType) and code.co_name in ("<listcomp>", "<setcomp>")


_ENDS = ("RETURN_VALUE", "RETURN_CONST", "RAISE_VARARGS", "RERAISE")
_ALWAYS_JUMPS = ("JUMP_FORWARD", "JUMP_BACKWARD", "JUMP_BACKWARD_NO_INTERRUPT")
_NO_OPERANDS = ("NOP", "RESUME", "EXTENDED_ARG", "PRECALL", "MAKE_CELL", "COPY_FREE_VARS")
_ONLY_POPS = ("POP_", "STORE_", "DELETE_", "JUMP_", "END_FOR", "END_ASYNC_FOR", "NOT_TAKEN")
_ONLY_PUSHES = ("LOAD_CLOSURE", "LOAD_ASSERTION", "LOAD_COMMON", "LOAD_SMALL", "LOAD_BUILD")
_VARIABLE = re.compile(r"(LOAD|STORE)_(?:FAST|DEREF)")


class _Reader:
    """Follows every path through one code object, with terms on the stack in place of values."""

    def __init__(self, code: CodeType, reading: Reading, outer: "_Reader | None") -> None:
        self._code = code
        self._reading = reading
        self._outer = outer
        self._constants = [Constant(value) for value in code.co_consts]
        self._stack: list[Term] = []
        self._keywords: tuple[str, ...] = ()  # of the coming call
        self._stacks: dict[int, list[Term]] = {}  # before each instruction, by its offset
        self._to_read: list[int] = []

    def read(self) -> None:
        if not self._code.co_flags & inspect.CO_OPTIMIZED:  # a class's body has names of its own
            raise _Unreadable
        if self._outer is not None:
            for name in parameters_of(self._code):
                self._reading.assigned[self._variable(name)].add(UNKNOWN)
        self._follow_paths()
        for constant in self._code.co_consts:
            if isinstance(constant, CodeType):
                _Reader(constant, self._reading, self).read()

    def _variable(self, name: str) -> Variable:
        if self._outer is None:
            return Variable(name)
        if name in self._code.co_freevars:
            return self._outer._variable(name)
        return Variable(f"{id(self._code)}.{name}")

    def _follow_paths(self) -> None:
        bytecode: Any = dis.Bytecode(self._code)
        steps = {step.offset: step for step in bytecode}
        following = dict(zip(steps, list(steps)[1:], strict=False))
        handlers = {
            offset: entry
            for entry in bytecode.exception_entries
            for offset in range(entry.start, entry.end, 2)
        }
        self._reach(0, [])
        while self._to_read:
            step = steps[heapq.heappop(self._to_read)]
            before = self._stacks[step.offset]
            if (handler := handlers.get(step.offset)) is not None:
                raised = [UNKNOWN] * (1 + handler.lasti)
                self._reach(handler.target, [*map(_unfinished, before[: handler.depth]), *raised])
            if step.opcode in dis.hasjrel:
                self._reach(step.argval, self._after(step, before, jump=True))
            if step.opname not in _ALWAYS_JUMPS:
                after = self._after(step, before, jump=False)
                if step.opname not in _ENDS:
                    self._reach(following[step.offset], after)

    def _reach(self, offset: int, stack: list[Term]) -> None:
        known = self._stacks.get(offset)
        if known is not None:
            if len(known) != len(stack):
                raise _Unreadable
            stack = list(map(self._either, known, stack))
        if stack != known:
            self._stacks[offset] = stack
            if offset not in self._to_read:
                heapq.heappush(self._to_read, offset)

    def _either(self, one: Term, other: Term) -> Term:
        if one == other:
            return one
        sides = map(self._as_value, (one, other))
        return Either(frozenset().union(*(s.terms if type(s) is Either else {s} for s in sides)))

    def _as_value(self, term: Term) -> Term:
        if not isinstance(term, _Items):
            return term
        self._escape(term.terms)
        return UNKNOWN

    def _escape(self, terms: Iterable[Term]) -> None:
        self._reading.escaped.update(map(self._as_value, terms))

    def _pop(self) -> Term:
        return self._as_value(self._stack.pop())

    def _pop_many(self, count: int) -> list[Term]:
        return [self._pop() for _ in range(count)][::-1]

    def _after(self, step: dis.Instruction, before: list[Term], *, jump: bool) -> list[Term]:
        """Return the stack after one instruction, and note what that does."""
        self._stack = list(before)
        argument = step.arg if step.opcode >= dis.HAVE_ARGUMENT else None
        growth = dis.stack_effect(step.opcode, argument, jump=jump)
        if _VARIABLE.match(step.opname):
            self._use_variables(step)
        elif not (self._load(step, growth) or self._call(step, growth) or self._consume(step)):
            self._pass_over(step.opname, growth)
        return self._stack

    def _use_variables(self, step: dis.Instruction) -> None:
        """Load or store a variable or, from Python 3.13, two."""
        names = step.argval if isinstance(step.argval, tuple) else (step.argval,)
        cells = (*self._code.co_cellvars, *self._code.co_freevars)
        for action, name in zip(_VARIABLE.findall(step.opname), names, strict=True):
            if action == "STORE":
                self._reading.assigned[self._variable(name)].add(self._pop())
            elif name in cells and "FAST" in step.opname:  # for a nested function, which is read
                self._stack.append(UNKNOWN)
            else:
                self._stack.append(variable := self._variable(name))
                self._reading.reused.add(variable)

    def _load(self, step: dis.Instruction, growth: int) -> bool:
        stack, number = self._stack, step.arg or 0
        match step.opname:
            case "LOAD_CONST":
                stack.append(self._constants[number])
            case "PUSH_NULL":
                stack.append(_NULL)
            case "LOAD_GLOBAL":
                stack += [*[_NULL] * (growth - 1), Global(step.argval)]
            case "LOAD_ATTR" | "LOAD_METHOD":
                self._load_attribute(self._pop(), step.argval, growth)
            case "LOAD_SUPER_ATTR":
                callee, *arguments = self._pop_many(3)
                parent = Call(callee, tuple(arguments) if number & 2 else ())
                self._reading.calls.add(parent)
                self._load_attribute(parent, step.argval, growth + 2)
            case "COPY":
                stack[-number] = self._as_value(stack[-number])
                stack.append(stack[-number])
                self._reading.reused.add(stack[-1])
            case "SWAP":
                stack[-1], stack[-number] = stack[-number], stack[-1]
            case _:
                return False
        return True

    def _load_attribute(self, of: Term, name: str, fillers: int) -> None:
        self._reading.attributes.add(attribute := Attribute(of, name))
        self._stack += [attribute, *[_NULL] * fillers]

    def _call(self, step: dis.Instruction, growth: int) -> bool:
        stack, number = self._stack, step.arg or 0
        match step.opname:
            case "KW_NAMES":
                self._keywords = self._code.co_consts[number]
            case "CALL":
                keywords, self._keywords = self._keywords, ()
                self._note_call(self._pop_many(number), keywords)
            case "CALL_KW":
                names: Any = self._pop()
                self._note_call(self._pop_many(number), names.value)
            case "CALL_FUNCTION_EX":
                self._escape(self._pop_many(-growth - 2))
                given = stack.pop()
                self._note_call(given.terms if isinstance(given, _Items) else [Starred(given)], ())
            case "BUILD_LIST" | "BUILD_TUPLE" if number:
                stack.append(_Items(tuple(self._pop_many(number))))
            case "LIST_APPEND" | "LIST_EXTEND" if number == 1 and isinstance(stack[-2], _Items):
                so_far, last = stack[-2].terms, self._pop()
                stack[-1] = _Items((*so_far, last if "APPEND" in step.opname else Starred(last)))
            case _:
                return "LIST_TO_TUPLE" in step.opname or step.argrepr == "INTRINSIC_LIST_TO_TUPLE"
        return True

    def _note_call(self, arguments: Iterable[Term], keywords: tuple[str, ...]) -> None:
        callee, *first = [term for term in self._pop_many(2) if term is not _NULL]
        self._reading.calls.add(call := Call(callee, (*first, *arguments), keywords))
        self._stack.append(call)

    def _consume(self, step: dis.Instruction) -> bool:
        reading = self._reading
        match step.opname:
            case "GET_AWAITABLE" | "GET_YIELD_FROM_ITER" if self._may_await():
                reading.awaited.add(self._pop())
                self._stack.append(UNKNOWN)
            case "GET_ANEXT":
                reading.awaited.add(UNKNOWN)
                self._stack.append(UNKNOWN)
            case "STORE_ATTR":
                value, owner = self._pop_many(2)
                reading.assigned[Attribute(owner, step.argval)].add(value)
                reading.escaped.add(value)
            case "RETURN_VALUE":
                reading.results[self._code].add(result := self._pop())
                (reading.returned if self._outer is None else reading.escaped).add(result)
            case "POP_TOP":
                reading.dropped.add(self._pop())
            case "LIST_APPEND" | "SET_ADD" if step.argval > 1:
                reading.escaped.add(element := self._pop())
                self._stack[-step.argval] = Comprehension(element)
            case "MAKE_FUNCTION" if _is_comprehension(code := self._stack[-1]):
                self._pass_over(step.opname, dis.stack_effect(step.opcode, step.arg))
                self._stack[-1] = code
            case _:
                return False
        return True

    def _may_await(self) -> bool:
        """Return False for a plain generator, whose `yield from` is no await."""
        flags = self._code.co_flags
        return not flags & inspect.CO_GENERATOR or bool(flags & inspect.CO_ITERABLE_COROUTINE)

    def _pass_over(self, name: str, growth: int) -> None:
        if name in _NO_OPERANDS or name == "RETURN_CONST":
            return
        if name == "RETURN_GENERATOR":
            pops, growth = 0, 1
        elif name.startswith(_ONLY_PUSHES) or (name.startswith("BUILD_") and growth == 1):
            pops = 0
        elif name.startswith(_ONLY_POPS) or name in _ENDS or (name == "FOR_ITER" and growth < 0):
            pops = -growth
        else:
            pops = max(1, 1 - growth)
        self._escape(self._pop_many(pops))
        self._stack += [UNKNOWN] * (pops + growth)


def find_wrapped(wrapper: FunctionType, enclosed: Iterable[object]) -> object:
    """Return the function to which the wrapper passes `self`, and whose result it uses, or None."""
    if (reading := read_code(wrapper.__code__)) is None:
        return None
    is_async = wrapper.__code__.co_flags & inspect.CO_COROUTINE
    results = reading.awaited | reading.returned if is_async else reading.returned
    results = results.union(*(reading.assigned.get(term, ()) for term in results))
    for inner in enclosed:
        if not results.isdisjoint(_calls_with_self(wrapper, reading, inner)):
            return inner
    return None


def count_leading(wrapper: FunctionType, inner: object) -> int:
    """Return how many arguments the wrapper passes ahead of its `*args`; if in doubt, only self."""
    reading, varargs = read_code(wrapper.__code__), _varargs_of(wrapper)
    if reading is None or varargs is None or varargs in reading.assigned:
        return 1
    calls = (call.arguments for call in _calls_with_self(wrapper, reading, inner))
    counts = {given.index(Starred(varargs)) for given in calls if Starred(varargs) in given}
    return max(1, *counts) if len(counts) == 1 else 1


def self_of(function: FunctionType) -> Variable | None:
    """Return the parameter that holds `self`: the first one, or else `*args`."""
    code = function.__code__
    if code.co_argcount:
        return Variable(code.co_varnames[0])
    return _varargs_of(function)


def _varargs_of(function: FunctionType) -> Variable | None:
    """Return a function's `*args`, if it has that."""
    code = function.__code__
    if not code.co_flags & inspect.CO_VARARGS:
        return None
    return Variable(parameters_of(code)[code.co_argcount + code.co_kwonlyargcount])


def _calls_with_self(wrapper: FunctionType, reading: Reading, inner: object) -> Iterator[Call]:
    """Yield the calls in which a wrapper passes its `self` on to a function of its closure."""
    names = {Variable(name) for name, value in closure_of(wrapper).items() if value is inner}
    if (own := self_of(wrapper)) is not None:
        for call in reading.calls:
            if call.callee in names and call.arguments[:1] in ((own,), (Starred(own),)):
                yield call
