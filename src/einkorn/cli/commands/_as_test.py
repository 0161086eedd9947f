"""Writes a crash as a pytest test.

Invariant: recorded text appears only in comments, made printable so that it cannot end one, and
never in the first two lines, where a comment can declare the file's encoding.
"""

import base64
import keyword
import re
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import astuple

from einkorn._core.codec import Codec
from einkorn._core.text import printable, shorten
from einkorn.grains import Recording
from einkorn.tombstones import Tombstone

from .._app import App
from .._command import Problem
from .._output import show_value

_WIDTH = 80
_MOST_ITEMS = 40  # of one container in a comment; the recording has them all
_MOST_ANSWERS = 40
_STAND_INS = ("#", "# Secrets are replaced here, so a crash that depends on one may not recur.")


def write_test(
    tombstone: Tombstone, recording: Recording, app: App, cls: type, effects: bool
) -> str:
    provided = effects and app.provide is not None
    imports, name = _imports(app, cls, ["provide"] if provided else [])
    options = ", allow_effects=True" * effects + ", provide=provide" * provided
    title = re.sub(r"[^a-z0-9]+", "_", f"{tombstone.spec} {tombstone.method}".lower()).strip("_")
    masked = Recording(*Codec.without_secrets(astuple(recording)))
    lines = [
        f'"""The crash of tombstone {tombstone.sequence}, replayed. It needs no store."""',
        "",
        *imports,
        "",
        *(f"# {printable(line)}".rstrip() for line in _story(tombstone, recording)),
        *(_STAND_INS if masked != recording else ()),
        "RECORDING = (",
        *(f'    "{line}"' for line in _as_base64(masked)),
        ")",
        "",
        "",
        f"def test_{title}_survives_crash_{tombstone.sequence}():",
        "    # This raises for as long as the turn crashes. Once it does not, assert on",
        "    # `replayed.result` and `replayed.fields` what it should do.",
        f"    replayed = ek.testing.replay({name}, RECORDING{options})",
        '    assert replayed.outcome in ("returned", "refused")',
    ]
    return "\n".join(lines)


def _as_base64(recording: Recording) -> Iterator[str]:
    text, step = base64.b64encode(recording.pack()).decode(), _WIDTH - 8
    return (text[start : start + step] for start in range(0, len(text), step))


def _imports(app: App, cls: type, also: list[str]) -> tuple[list[str], str]:
    """Return the test's import lines, and what they call the class."""
    module, name = app.module.__name__, app.name_of(cls)
    if name is not None:
        ours = _import_from(module, [name, *also])
    elif "<locals>" in cls.__qualname__:
        raise Problem(f"a test cannot import {cls.__qualname__}; define it at a module's top level")
    else:
        name = cls.__qualname__
        # The app is imported all the same, for what it registers.
        ours = _import_from(module, also) + _import_from(cls.__module__, [name.partition(".")[0]])
    needed = {"importlib": any("importlib." in line for line in ours), "sys": app.root is not None}
    standard = [f"import {library}" for library, is_needed in needed.items() if is_needed]
    lines = [*standard, *[""] * bool(standard), "import einkorn as ek", ""]
    if app.root is not None:
        where = "" if app.root.is_absolute() else "  # from where pytest is run"
        lines += [f"sys.path.insert(0, {str(app.root)!r}){where}"]
    return lines + ours, name


def _import_from(module: str, names: list[str]) -> list[str]:
    if all(part.isidentifier() and not keyword.iskeyword(part) for part in module.split(".")):
        return [f"from {module} import {', '.join(names)}" if names else f"import {module}"]
    imported = f"importlib.import_module({module!r})"
    return [f"{name} = {imported}.{name}" for name in names] or [imported]


def _story(tombstone: Tombstone, recording: Recording) -> Iterator[str]:
    described, when = recording.describe(), f"{tombstone.timestamp:%Y-%m-%d %H:%M:%S} UTC"
    yield f"{tombstone.subject}.{tombstone.method} crashed on {when} with"
    error = printable(shorten(f"{tombstone.error_type}: {tombstone.error_message}", 400))
    yield from textwrap.wrap(error, _WIDTH - 2, initial_indent="  ", subsequent_indent="  ")
    yield from _section("State before the turn", described["state"])
    yield from _section(f"Arguments of {tombstone.method}", described["arguments"])
    if answers := described["answers"]:
        yield from ("", "Answers that it awaited:")
    for answer in answers[:_MOST_ANSWERS]:
        if "result" in answer:
            yield from _entry(f"{answer['call']} -> ", answer["result"])
        else:
            outcome = f"raised {answer['error']}" if answer["error"] else "never answered"
            yield f"  {answer['call']} {outcome}"
    if len(answers) > _MOST_ANSWERS:
        yield f"  and {len(answers) - _MOST_ANSWERS} more"


def _section(title: str, values: Mapping[str, object]) -> Iterator[str]:
    if values:
        yield from ("", f"{title}:")
    for name, value in values.items():
        yield from _entry(f"{name} = ", value)


def _entry(label: str, value: object) -> Iterator[str]:
    first, *rest = show_value(value, _WIDTH - 4 - len(label), _MOST_ITEMS).split("\n")
    return (f"  {line}" for line in (label + first, *rest))
