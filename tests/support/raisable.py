"""Exceptions of every build, each with what a caller would read from it."""

import dataclasses
import decimal
import enum
import io
import json
import ssl
import subprocess
import threading
import urllib.error
from typing import NamedTuple

import attrs
import fastapi
import httpx
import pydantic
from pydantic_core import PydanticCustomError

import einkorn as ek


class Reason(enum.Enum):
    LATE = object()


class Rights(enum.Flag):
    READ = 1
    WRITE = 2


class Line(NamedTuple):
    reason: Reason


class Limit(pydantic.BaseModel):
    most: decimal.Decimal


@dataclasses.dataclass(frozen=True, slots=True)
class Receipt:
    lines: tuple
    rights: Rights


class Holder(ek.Refusal):
    def __init__(self, text, /, **attributes):
        super().__init__(text)
        vars(self).update(attributes)


@dataclasses.dataclass(frozen=True)
class Frozen(Exception):
    code: int


@attrs.frozen
class Slotted(Exception):
    reason: Reason


class Picky(Exception):
    def __new__(cls, *, code):
        return super().__new__(cls)

    def __init__(self, *, code):
        self._code = code

    code = property(lambda self: self._code)


class Missing(KeyError, FileNotFoundError):
    pass


class Batch(ExceptionGroup):
    def __new__(cls, errors, code):
        self = super().__new__(cls, f"batch {code}", errors)
        self.code = code
        return self

    def __init__(self, errors, code):
        pass


class Socket:
    port = 80

    def __repr__(self):
        return "<a socket>"


class Wrapper(Exception):
    """Its text and its attributes come from an object that cannot travel."""

    def __init_subclass__(cls, *, required):
        pass

    def __init__(self):
        self.socket = Socket()

    def __str__(self):
        return f"port {self.socket.port} is closed"

    def __getattr__(self, name):
        return getattr(self.socket, name)


class Form(pydantic.BaseModel):
    age: int = pydantic.Field(gt=3)
    name: str
    code: int = 0
    reason: Reason = Reason.LATE

    @pydantic.field_validator("name")
    def _name(cls, name):
        raise Reserved(name)

    @pydantic.field_validator("code")
    def _code(cls, code):
        raise PydanticCustomError("odd", "{code} is {why}", {"code": code, "why": Reason.LATE})


class Reserved(ValueError):
    pass


class Login(pydantic.BaseModel, hide_input_in_errors=True):
    pin: int


def local_class():
    class Local(Exception):
        pass

    return Local


FACTORY_MADE = [local_class(), local_class()]


def outcome(function, *args, **kwargs):
    try:
        function(*args, **kwargs)
    except Exception as error:
        return error
    raise AssertionError(f"{function} did not fail")


def caused():
    error = Holder("outer")
    error.add_note("a note")
    error.__cause__ = KeyError("middle")
    error.__cause__.__cause__ = Frozen(3)
    return error


def circular():
    error = Holder("loop", code=1)
    error.itself = error.__cause__ = error
    return error


def nested(levels):
    error = Frozen(1)
    for level in range(levels):
        error = ExceptionGroup(f"level {level}", [error])
    return error


def innermost(group):
    return innermost(group.exceptions[0]) if isinstance(group, ExceptionGroup) else group


def fields(*names):
    return lambda error: [getattr(error, name) for name in names]


def lines(error):
    """Exceptions in a context do not compare equal."""
    return error.title, repr(error.errors()), error.json()


def unavailable():
    return httpx.Response(503, request=httpx.Request("GET", "http://shop.invalid"))


def http_error():
    error = urllib.error.HTTPError("http://shop.invalid", 404, "gone", {"a": "b"}, io.BytesIO())
    error.close()
    return error


RECEIPT = Receipt((Line(Reason.LATE),), Rights.READ | Rights.WRITE)

# How to make it, what to read from it, and what its note names as left out.
KINDS = {
    "frozen": (lambda: Frozen(7), fields("code", "args"), None),
    "slots": (lambda: Slotted(Reason.LATE), fields("reason"), None),
    "own __new__": (lambda: Picky(code=3), fields("code"), None),
    "two built-in bases": (lambda: Missing("key"), fields("args"), None),
    "first of a factory": (lambda: FACTORY_MADE[0]("a"), str, None),
    "second of a factory": (lambda: FACTORY_MADE[1]("b"), str, None),
    "unnamed classes": (
        lambda: Holder("no", receipt=RECEIPT, by={Reason.LATE: {RECEIPT}}, limit=Limit(most=2)),
        fields("receipt", "by", "limit"),
        None,
    ),
    "file": (
        lambda: OSError(2, "gone", "from", None, "to"),
        fields("errno", "strerror", "filename", "filename2", "args"),
        None,
    ),
    "blocking": (lambda: BlockingIOError(11, "later", 5), fields("characters_written"), None),
    "decode": (lambda: outcome(b"a\xff".decode), fields("object", "start", "end", "reason"), None),
    "encode": (lambda: outcome("\ud800".encode), fields("object", "encoding"), None),
    "syntax": (
        lambda: outcome(compile, "1 +* 2", "f.py", "exec"),
        fields("filename", "lineno", "offset", "text", "end_offset"),
        None,
    ),
    "import": (lambda: ImportError("no", name="a", path="b"), fields("name", "path", "msg"), None),
    "inner StopIteration": (
        lambda: Holder("no", stop=StopIteration(Reason.LATE)),
        lambda error: error.stop.value,
        None,
    ),
    "json": (lambda: outcome(json.loads, "{"), fields("pos", "doc", "lineno"), None),
    "process": (
        lambda: subprocess.CalledProcessError(2, ["x"], b"out"),
        fields("returncode", "cmd", "stdout"),
        None,
    ),
    "ssl": (lambda: ssl.SSLCertVerificationError(1, "expired"), fields("errno"), None),
    "reason": (
        lambda: urllib.error.URLError(ConnectionRefusedError(111, "refused")),
        lambda error: (type(error.reason), error.reason.errno),
        None,
    ),
    "group": (
        lambda: Batch([Frozen(1), ExceptionGroup("inner", [KeyError(2)])], 9),
        lambda error: (error.code, error.message, repr(error.exceptions)),
        None,
    ),
    "wide group": (
        lambda: ExceptionGroup("all", [*map(KeyError, range(99)), Frozen(1)]),
        lambda error: repr(error.exceptions),
        None,
    ),
    "deep group": (lambda: nested(40), innermost, None),
    "causes and notes": (
        caused,
        lambda error: (error.__notes__, repr(error.__cause__), error.__cause__.__cause__),
        None,
    ),
    "circular": (circular, fields("code"), "itself, its cause"),
    "lock": (lambda: Holder("no", code=1, lock=threading.Lock()), fields("code"), "lock"),
    "argument": (lambda: ValueError("bad", Socket()), lambda error: error.args[0], "args[1]"),
    "key": (lambda: KeyError(Socket()), repr, "args[0]"),
    "text from what stays": (Wrapper, lambda error: hasattr(error, "other"), "socket"),
    "fastapi": (
        lambda: fastapi.HTTPException(409, {"why": "taken"}, {"Retry-After": "1"}),
        fields("status_code", "detail", "headers"),
        None,
    ),
    "fastapi's validation": (
        lambda: fastapi.exceptions.RequestValidationError(outcome(Form, name="x").errors()),
        lambda error: repr(error.errors()),
        None,
    ),
    "httpx": (lambda: outcome(unavailable().raise_for_status), str, "_request, response"),
    "urllib": (
        http_error,
        lambda error: (error.code, error.reason, error.headers, hasattr(error, "other")),
        "fp, file, _closer",
    ),
    "pydantic": (lambda: outcome(Form, age=1, name="root", code=3, reason=5), lines, None),
    "pydantic, from JSON": (lambda: outcome(Form.model_validate_json, "[]"), lines, None),
    "pydantic, hidden input": (lambda: outcome(Login, pin="hunter2"), lines, None),
    "pydantic's custom": (
        lambda: PydanticCustomError("odd", "{code} is odd", {"code": 3}),
        fields("type", "context"),
        None,
    ),
}


def check(kind, arrived):
    """Assert that an exception has arrived as it was raised."""
    make, read, left_out = KINDS[kind]
    raised = make()
    assert isinstance(arrived, type(raised)), (kind, arrived)
    assert type(arrived) is type(raised) or kind == "text from what stays"
    assert (str(arrived), read(arrived)) == (str(raised), read(raised)), kind
    notes = [note for note in vars(arrived).get("__notes__", ()) if note.startswith("einkorn")]
    expected = [f"einkorn left out what could not travel: {left_out}"] if left_out else []
    assert notes == expected, kind
