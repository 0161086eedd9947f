"""Puts a check, which may yield, into each loop of an `async def`.

The function's code is compiled again from its source, with a check at the top of each loop's
body. The whole file is compiled, so closures, `super()`, private names and line numbers come out
as they were. A tracing hook would need no source, but cannot suspend a coroutine.
"""

import ast
import inspect
import linecache
import warnings
from collections.abc import Iterable
from types import CodeType, FunctionType

from ._decorators import codes_in, is_function, is_method, layers_of

_PLACEHOLDER = "<einkorn back edge>"
_CHECK = f"if {_PLACEHOLDER!r}.is_due(): await {_PLACEHOLDER!r}.give_way()"


class NoSource(Exception):
    """The source of a function is missing, or is not what it was compiled from."""


def add_loop_checks(members: Iterable[object], check: object) -> None:
    """Change a class's coroutine functions in place, beneath any decorators.

    Each pass of a loop then begins with `if check.is_due(): await check.give_way()`.
    """
    bare = (m.__func__ if isinstance(m, staticmethod | classmethod) else m for m in members)
    innermost = (layers_of(member)[-1] for member in bare if is_method(member))
    by_file: dict[str, list[FunctionType]] = {}
    for function in filter(is_function, innermost):
        if inspect.iscoroutinefunction(function) and not _has(function.__code__, check):
            by_file.setdefault(function.__code__.co_filename, []).append(function)
    for filename, same_file in by_file.items():
        compiled = _compile_again(filename, same_file)
        for function in same_file:
            old = function.__code__
            new = compiled.get((old.co_name, old.co_firstlineno))
            if new is None or _shape(new) != _shape(old):
                raise NoSource(f"{filename} no longer holds the source of {old.co_qualname}")
            function.__code__ = _with(new, check)


def _compile_again(filename: str, functions: list[FunctionType]) -> dict[tuple[str, int], CodeType]:
    linecache.checkcache(filename)
    source = "".join(linecache.getlines(filename, functions[0].__globals__))
    if not source:
        raise NoSource(f"the source of {functions[0].__qualname__} cannot be found ({filename})")
    wanted = {(f.__code__.co_name, f.__code__.co_firstlineno) for f in functions}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the file's own were given when it was imported
        try:
            tree = ast.parse(source, filename)
            for node in ast.walk(tree):
                if isinstance(node, ast.AsyncFunctionDef) and _place(node) in wanted:
                    _add_checks(node)
            flags = ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
            module = compile(tree, filename, "exec", flags, dont_inherit=True)
        except SyntaxError as error:
            raise NoSource(f"{filename} has changed since it was imported: {error}") from None
    return {(code.co_name, code.co_firstlineno): code for code in codes_in(module)}


def _place(node: ast.AsyncFunctionDef) -> tuple[str, int]:
    return node.name, min([node.lineno, *(d.lineno for d in node.decorator_list)])


def _add_checks(node: ast.AST) -> None:
    # A yield can be cancelled, which must not break off a clean-up; a plain `def` cannot yield.
    cleanup = getattr(node, "finalbody", ())
    for child in list(ast.iter_child_nodes(node)):
        skipped = isinstance(child, ast.ExceptHandler | ast.FunctionDef | ast.ClassDef | ast.expr)
        if not skipped and child not in cleanup:
            _add_checks(child)
    if isinstance(node, ast.While | ast.For | ast.AsyncFor):
        check = ast.parse(_CHECK).body[0]
        header = node.test if isinstance(node, ast.While) else node.target
        for part in ast.walk(check):
            ast.copy_location(part, header)
        node.body.insert(0, check)


def _shape(code: CodeType) -> object:
    return code.co_freevars, code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]


def _has(code: CodeType, check: object) -> bool:
    return any(c is check for inner in codes_in(code) for c in inner.co_consts)


def _with(code: CodeType, check: object) -> CodeType:
    """Put the check among the code's constants, so that it needs no new global or closure."""

    def swap(constant: object) -> object:
        if isinstance(constant, CodeType):
            return _with(constant, check)
        return check if type(constant) is str and constant == _PLACEHOLDER else constant

    return code.replace(co_consts=tuple(map(swap, code.co_consts)))
