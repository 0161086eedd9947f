"""Built-in values: round trips, refusals, limits and damaged bytes."""

import contextlib
import decimal
import enum
import io
import json
import os
import subprocess
import sys
import threading
import tracemalloc
from collections import ChainMap, deque
from dataclasses import dataclass, fields, is_dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from decimal import Decimal
from importlib.resources import files
from typing import Any, NamedTuple
from uuid import UUID
from zoneinfo import ZoneInfo

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from einkorn._core.codec import Codec, Limits, is_immutable, register
from einkorn._core.codec.classes import _catalogue
from einkorn._core.errors import NotSendable, SchemaError, TooLarge

BERLIN = ZoneInfo("Europe/Berlin")
MODULUS = sys.hash_info.modulus


@register
class Tint(enum.Enum):
    RED = 1
    BLUE = (2, 3)


@register
class Access(enum.Flag):
    READ = 1
    WRITE = 2


@register
@dataclass(frozen=True)
class Cell:
    content: Any


@register
class Couple(NamedTuple):
    left: Any
    right: Any


def exactly(value):
    """Something that is equal only for values of the same types and the same details."""
    kind = type(value)
    if isinstance(value, list | tuple | deque):
        return kind, getattr(value, "maxlen", None), [exactly(item) for item in value]
    if kind is dict:
        return kind, [(exactly(key), exactly(item)) for key, item in value.items()]
    if kind in (set, frozenset):
        return kind, sorted(repr(exactly(member)) for member in value)
    if is_dataclass(value):
        return kind, [exactly(getattr(value, field.name)) for field in fields(value)]
    return kind, hex(value) if kind is int else repr(value)


def mutable_parts(value):
    if isinstance(value, list | dict | set | deque | Cell):
        yield id(value)
    if isinstance(value, list | tuple | set | frozenset | deque | dict | Cell):
        parts = vars(value) if isinstance(value, Cell) else value
        for part in [*parts, *parts.values()] if isinstance(parts, dict) else parts:
            yield from mutable_parts(part)


zones = st.sampled_from([None, UTC, BERLIN, timezone(timedelta(hours=-3), "west")])
texts = st.text(st.characters(exclude_categories=()), max_size=8)
atoms = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.integers(-(2**70), 2**70),
    st.floats(allow_nan=False),
    texts,
    st.binary(max_size=8),
    st.decimals(allow_nan=False),
    st.uuids(),
    st.datetimes(timezones=zones),
    st.dates(),
    st.times(timezones=zones),
    st.timedeltas(),
    st.sampled_from([*Tint, Access(0), Access(1), Access(3)]),
)
keys = st.recursive(
    atoms,
    lambda inner: st.tuples(inner, inner) | st.frozensets(inner, max_size=3) | inner.map(Cell),
    max_leaves=4,
)
values = st.recursive(
    atoms | st.floats() | st.decimals(),
    lambda inner: st.one_of(
        st.lists(inner, max_size=4),
        st.lists(inner, max_size=4).map(tuple),
        st.builds(deque, st.lists(inner, max_size=4), st.none() | st.integers(0, 5)),
        st.dictionaries(texts, inner, max_size=4),
        st.dictionaries(keys, inner, max_size=4),
        st.sets(keys, max_size=4),
        st.builds(Couple, inner, inner),
        inner.map(Cell),
    ),
    max_leaves=12,
)
plain_values = st.recursive(
    st.none() | st.integers() | st.floats() | texts,
    lambda inner: st.lists(inner, max_size=5) | st.dictionaries(texts, inner, max_size=5),
    max_leaves=20,
)

AWKWARD = [
    *[2**63 - 1, 2**63, 2**64 - 1, 2**64, -(2**63), -(2**63) - 1, -(7**9000)],
    *[float("nan"), float("inf"), -0.0, True, "", b"", "\ud800", "\ud83d\ude00", "\U0001f600"],
    *[{"\udfff": 1}, {b"k": 1}, {1: "a", "1": "b", (1, (2,)): "c", frozenset([1]): "d"}],
    *[{Tint.RED: 1, Cell(2): 2, None: 3}, (), [()], ([],), set(), frozenset(), {}, [[], {}]],
    *[deque(), deque([1], maxlen=1), deque(maxlen=0), [Decimal(1), 2], list(range(100))],
    *map(Decimal, ["NaN", "-sNaN12", "-Infinity", "-0", "1.00", "1E+999999999", "0." + "1" * 60]),
    *[datetime.min, datetime.max, date.min, time.max, timedelta.min, timedelta.max],
    datetime(2024, 10, 27, 2, 30, tzinfo=BERLIN, fold=1),
    datetime(2024, 1, 1, fold=1),
    datetime(2024, 1, 1, tzinfo=timezone(timedelta(microseconds=-1))),
    time(1, tzinfo=timezone(timedelta(0), ""), fold=1),
    *[UUID(int=5), Tint.BLUE, Access.READ | Access.WRITE, Access(0), Couple([1], Cell({2}))],
]


@pytest.mark.parametrize("value", AWKWARD, ids=lambda value: type(value).__name__)
def test_awkward_values_come_back_exactly(value):
    codec = Codec()
    for wrapped in (value, [value], {"k": [0] * 30 + [value]}):
        assert exactly(codec.decode(codec.encode(wrapped))) == exactly(wrapped)
        assert exactly(codec.copy(wrapped)) == exactly(wrapped)
        json.dumps(
            codec.describe(codec.encode(wrapped)), allow_nan=False, ensure_ascii=False
        ).encode()


@given(values | plain_values)
def test_any_value_comes_back_exactly_and_shares_nothing_mutable(value):
    codec = Codec()
    data = codec.encode(value)
    (argument,), _ = codec.copy_arguments((value,), {}, ["value"])
    for result in (codec.decode(data), codec.copy(value), argument):
        assert exactly(result) == exactly(value)
        assert not set(mutable_parts(result)) & set(mutable_parts(value))
        assert Codec().encode(result) == data
    json.dumps(codec.describe(data), allow_nan=False)


def test_the_format_is_stable():
    value = [1, {"a": None}, (2,), {3: b""}, Tint.RED, Cell(date(2024, 1, 2))]
    stored_by_format_1 = (
        b"\x96\x01\x81\xa1a\xc0\x92\xc7\x00\x20\x02\x93\xc7\x00\x24\x03\xc4\x00\xd7\x09Tint\0RED"
        b"\x93\xd6\x25Cell\xa7content\xd6\x06\x07\xe8\x01\x02"
    )
    assert Codec().decode(stored_by_format_1) == value
    assert Codec().canonical_1(value) == stored_by_format_1
    assert Codec().encode(value[:4]) == b"\x94" + stored_by_format_1[1:18]


def test_a_part_that_appears_twice_comes_back_as_two():
    codec, part = Codec(), list(range(600))
    for first, second in (codec.copy((part, part)), codec.decode(codec.encode((part, part)))):
        assert first == second == part and first is not second


def test_decimals_ignore_the_context_of_the_thread():
    codec, number = Codec(), Decimal("1.23456E+30")
    data = codec.encode(number)
    with decimal.localcontext(prec=2, capitals=0, traps=[]):
        assert codec.encode(number) == data
        assert codec.decode(data) == number
        with pytest.raises(SchemaError):
            codec.decode(data.replace(b"E", b"?"))


def test_views_of_bytes_decode():
    codec = Codec()
    for value in (1, [[1]] * 200, (1, 2)):
        assert codec.decode(memoryview(codec.encode(value))) == value


class Text(str):
    pass


class Elsewhere(tzinfo):
    def utcoffset(self, at):
        return timedelta(0)


def zone_from_file(key):
    data = files("tzdata").joinpath("zoneinfo/UTC").read_bytes()
    return ZoneInfo.from_file(io.BytesIO(data), key=key)


@pytest.mark.parametrize(
    "value",
    [
        *[ChainMap(), memoryview(b""), Text("a"), {Text("a"): 1}, int, len],
        *[msgpack.ExtType(1, b""), msgpack.Timestamp(1)],
        *[Elsewhere(), zone_from_file(None), zone_from_file("No/Where")],
    ],
    ids=lambda value: type(value).__name__,
)
def test_other_types_are_refused_and_never_converted(value):
    codec = Codec()
    for wrapped in (value, [value], {"k": value}, [0] * 30 + [value]):
        for operation in (codec.encode, codec.copy, codec.canonical):
            with pytest.raises(NotSendable):
                operation(wrapped)
    assert codec.decode(codec.encode([1])) == [1]


@pytest.mark.parametrize(
    ("wrap", "path"),
    [
        (lambda bad: bad, "self.items"),
        (lambda bad: [0, 1, 2, Cell(bad)], "self.items[3].content"),
        (lambda bad: {"a": 1, "b": (bad,)}, "self.items['b'][0]"),
        (lambda bad: {7: Couple(1, deque([bad]))}, "self.items[7].right[0]"),
        (lambda bad: {bad: 1}, "self.items{a key}"),
        (lambda bad: [{bad}], "self.items[0]{a member}"),
    ],
)
def test_a_refusal_names_the_path_and_the_type(wrap, path):
    for operation in (Codec().encode, Codec().copy):
        with pytest.raises(NotSendable) as caught:
            operation(wrap(threading.Lock()), "self.items")
        assert str(caught.value).startswith(f"{path} is of type _thread.lock")


def test_a_cycle_is_named():
    loop = {"a": []}
    loop["a"].append(loop)
    for operation in (Codec().encode, Codec().copy, Codec().canonical):
        with pytest.raises(NotSendable, match=r"value\[0\]\['a'\]\[0\] is value\[0\] again"):
            operation([loop])


def test_scalar_arguments_are_passed_as_they_are():
    args, kwargs = (None, True, 1.5, -7, "text", b"bytes"), {"key": 2**62}
    copied_args, copied_kwargs = Codec().copy_arguments(args, kwargs, [])
    assert copied_args is args and copied_kwargs is kwargs


def test_other_arguments_are_copied():
    args, kwargs = (1, [2]), {"a": {3}, "b": 2**80}
    copied = Codec().copy_arguments(args, kwargs, ["x"])
    assert copied == (args, kwargs)
    assert copied[0][1] is not args[1] and copied[1]["a"] is not kwargs["a"]


@pytest.mark.parametrize(
    ("args", "kwargs", "path"),
    [((1, [...]), {}, r"y\[0\]"), ((1, 2, ...), {}, r"args\[2\]"), ((1,), {"z": ...}, "z")],
)
def test_a_refused_argument_is_named(args, kwargs, path):
    with pytest.raises(NotSendable, match=f"^{path} is of type ellipsis"):
        Codec().copy_arguments(args, kwargs, ["x", "y"])


def test_limits_apply_to_a_message_as_a_whole():
    codec = Codec(Limits(max_bytes=1000, max_items=10))
    codec.copy_arguments(("x" * 900,), {}, [])
    codec.copy_arguments((0,) * 10, {}, [])
    with pytest.raises(TooLarge, match="max_bytes"):
        codec.copy_arguments(("x" * 600,), {"more": "x" * 600}, [])
    with pytest.raises(TooLarge, match="max_items"):
        codec.copy_arguments((0,) * 10, {"more": 0}, [])


def verdicts(limits, value):
    """What encoding, copying and decoding say: None, or the text of a TooLarge."""
    codec, data = Codec(limits), Codec(Limits(max_depth=250, max_collisions=999)).encode(value)
    for operation, operand in ((codec.encode, value), (codec.copy, value), (codec.decode, data)):
        try:
            operation(operand)
        except TooLarge as error:
            yield str(error)
        else:
            yield None


def check_edge(limit, highest, value):
    assert list(verdicts(Limits(**{limit: highest}), value)) == [None] * 3
    for verdict in verdicts(Limits(**{limit: highest - 1}), value):
        assert limit in verdict


@pytest.mark.parametrize("value", ["x" * 99, "é" * 99, b"x" * 99, 2**999, 1.5, ["ab"] * 9, Cell(1)])
def test_max_bytes_is_exact(value):
    check_edge("max_bytes", len(Codec().encode(value)), value)


@pytest.mark.parametrize("depth", [2, 100, 250])
@pytest.mark.parametrize("core", [[], {}, [1], [Tint.RED, date.min]], ids=str)
@pytest.mark.parametrize(
    "wrap", [lambda v: [v], lambda v: {"k": v}, lambda v: (v,), lambda v: {1: v}, Cell]
)
def test_max_depth_is_exact(wrap, core, depth):
    value = core
    for _ in range(depth - 1):
        value = wrap(value)
    check_edge("max_depth", depth, value)


@pytest.mark.parametrize(
    ("value", "items"),
    [
        ([0] * 50, 50),
        ([[], [], [[]]], 4),
        ((date.min, Tint.RED, 2**99), 3),
        ([date.min, 1], 2),
        ({"a": 1, "b": [2]}, 3),
        ({1: 1, (2, 3): 4}, 4),
        ([Cell(1), Couple(1, {2}), Access.READ, deque([1])], 10),
    ],
)
def test_max_items_is_exact(value, items):
    check_edge("max_items", items, value)


@pytest.mark.parametrize("kind", [set, frozenset, dict.fromkeys])
@pytest.mark.parametrize("wrap", [int, lambda n: ("a", n), Cell])
def test_max_collisions_is_exact(kind, wrap):
    colliding = [wrap(n * MODULUS) for n in range(65)]
    check_edge("max_collisions", 65, kind([*colliding, *range(1, 99)]))


@pytest.mark.parametrize("wrap", [frozenset, lambda keys: (Cell(frozenset(keys)),)])
def test_collisions_within_colliding_keys_multiply(wrap):
    value = {wrap(n * MODULUS for n in range(start, start + 5)) for start in range(4)}
    check_edge("max_collisions", 20, value)


@given(values | plain_values, st.integers(1, 200), st.integers(1, 4), st.integers(1, 12))
def test_every_side_gives_the_same_verdict(value, max_bytes, max_depth, max_items):
    for limits in (Limits(max_bytes), Limits(max_depth=max_depth), Limits(max_items=max_items)):
        assert len({verdict is None for verdict in verdicts(limits, value)}) == 1


def test_the_default_limits_hold():
    codec = Codec()
    assert codec.limits == Limits(16 * 2**20, 100, 1_000_000, 64)
    assert len(codec.decode(codec.encode([0] * 1_000_000))) == 1_000_000
    for value in ([0] * 1_000_001, b"x" * 2**24):
        with pytest.raises(TooLarge):
            codec.encode(value)


@pytest.mark.parametrize(
    "wrong", [{"max_bytes": 0}, {"max_depth": 251}, {"max_items": 1.0}, {"max_collisions": True}]
)
def test_wrong_limits_are_refused_by_name(wrong):
    with pytest.raises((TypeError, ValueError), match=next(iter(wrong))):
        Limits(**wrong)


@pytest.mark.parametrize("double", [lambda v: [v, v], lambda v: Couple(v, v)])
def test_a_small_value_that_expands_hugely_is_refused(double):
    value = []
    for _ in range(80):
        value = double(value)
    codec = Codec(Limits(max_items=50_000))
    for operation in (codec.encode, codec.copy, codec.canonical):
        for huge in (value, ["x" * 2**20] * 40_000, [{"é" * 2**20: 1}] * 20_000):
            with pytest.raises(TooLarge):
                operation(huge)


def array(length):
    return b"\xdd" + length.to_bytes(4)


HOSTILE = {
    "empty lists": array(16_000_000) + b"\x90" * 16_000_000,
    "lists of lists": array(16) + (array(900_000) + b"\x90" * 900_000) * 16,
    "headers that lie": array(900_000) * 1000 + b"\0" * 900_000,
    "deep": b"\x91" * 100_000 + b"\0",
    "too long": b"\0" * (2**24 + 1),
}


@pytest.mark.parametrize("name", HOSTILE)
def test_huge_things_are_refused_before_they_are_built(name):
    codec, data = Codec(Limits(max_items=20_000 if "of lists" in name else 10**6)), HOSTILE[name]
    tracemalloc.start()
    try:
        for operation in (codec.decode, codec.describe):
            with pytest.raises((TooLarge, SchemaError)):
                operation(data)
        assert tracemalloc.get_traced_memory()[1] < 3 * len(data) + 2**21
    finally:
        tracemalloc.stop()


def test_colliding_keys_are_refused_before_the_dict_is_built():
    cells = Codec().encode([cell for n in range(30_000) for cell in (n * MODULUS, 0)])[3:]
    with pytest.raises(TooLarge, match="max_collisions"):
        Codec().decode(array(60_001) + b"\xc7\x00\x24" + cells)


def test_a_stack_that_runs_out_is_too_large():
    codec, value = Codec(), ()
    for _ in range(99):
        value = (value,)
    data = codec.encode(value)

    def descend(operation, operand):
        try:
            return descend(operation, operand)
        except RecursionError:
            return operation(operand)

    for operation, operand in ((codec.encode, value), (codec.copy, value), (codec.decode, data)):
        with pytest.raises(TooLarge, match="stack"):
            descend(operation, operand)


@pytest.mark.parametrize(
    "data",
    [
        *[b"", b"\xc1", b"\x01\x02", b"\x92\x01", b"\xa1\xff", b"\x81\x01\x02", b"\xd4\x63\x00"],
        b"\xd6\xff\0\0\0\0",  # msgpack's own timestamp
        b"\x91\xd6\xff\0\0\0\0",
        b"\xc7\x00\x20",  # a head out of place
        b"\x92\xc7\x00\x24\x01",  # a key without a value
        b"\x92\xc7\x00\x21\x90",  # a list in a set
        b"\x93\xc7\x00\x21\x01\x01",  # one member twice
        b"\x93\xd4\x23\x01\x01\x02",  # past a deque's maxlen
        b"\x92\xc7\x00\x28\x00",  # a handle that was never lent
        msgpack.packb(msgpack.ExtType(7, bytes(8) + b"Z../../nowhere")),
    ],
)
def test_malformed_bytes_are_a_schema_error(data):
    with pytest.raises(SchemaError):
        Codec().decode(data)


def read_or_refuse(data):
    codec = Codec()
    with contextlib.suppress(SchemaError, TooLarge):
        json.dumps(codec.describe(data), allow_nan=False)
    with contextlib.suppress(SchemaError, TooLarge):
        codec.encode(codec.decode(data))


@given(st.binary(max_size=40))
def test_arbitrary_bytes_raise_only_our_errors(data):
    read_or_refuse(data)


@pytest.fixture
def only_these_classes(monkeypatch):
    """Hide the other tests' classes, as each unknown name is looked for among all of them."""
    own = [cls for cls in _catalogue.roots() if cls.__module__ == __name__]
    monkeypatch.setattr(_catalogue, "roots", lambda: own)


@pytest.mark.usefixtures("only_these_classes")
@given(values, st.randoms(use_true_random=True))
def test_mutated_bytes_raise_only_our_errors(value, random):
    data = Codec().encode(value)
    for _ in range(30):
        at = random.randrange(len(data))
        patch = random.randbytes(random.choice([0, 1, 1, 1, 2]))
        read_or_refuse(data[:at] + patch + data[at + 1 :])
        read_or_refuse(data[:at])


@given(st.dictionaries(keys, values, max_size=5), st.randoms(use_true_random=True))
def test_canonical_bytes_ignore_order(value, random):
    codec = Codec()
    shuffled = dict(random.sample(list(value.items()), len(value)))
    assert codec.canonical([Cell(value), set(value)]) == codec.canonical(
        [Cell(shuffled), set(shuffled)]
    )


def test_the_canonical_bytes_of_format_1_tell_types_apart():
    distinct = [1, 1.0, True, "1", b"1", [1], (1,), {1}, frozenset([1]), Cell(1)]
    assert len(set(map(Codec().canonical_1, distinct))) == len(distinct)


def test_another_process_gives_the_same_canonical_bytes_and_imports_little():
    source = "dict.fromkeys({'a', 'b', 'c', ('d', 1)}, {frozenset('xyz'), 'e', None})"
    script = (
        "import sys; from einkorn._core.codec import Codec;"
        "assert not {'pydantic', 'zoneinfo'} & set(sys.modules);"
        f"print(Codec().canonical({source}).hex())"
    )
    environment = os.environ | {"PYTHONHASHSEED": "7"}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert output.strip() == Codec().canonical(eval(source)).hex()


@pytest.mark.parametrize(
    ("value", "shown"),
    [
        (Cell((Tint.RED, {2})), {"$class": "Cell", "content": ["Tint.RED", [2]]}),
        ({1: Decimal("1.50"), None: b"a"}, {"1": "1.50", "null": "b'a'"}),
        ({1: "a", "1": float("nan")}, [[1, "a"], ["1", "nan"]]),
        ({(1, 2): Access(3)}, [[[1, 2], {"$class": "Access", "value": 3}]]),
        (datetime(2024, 1, 2, tzinfo=BERLIN), "2024-01-02T00:00:00+01:00[Europe/Berlin]"),
    ],
)
def test_describing_gives_plain_data(value, shown):
    assert Codec().describe(Codec().encode(value)) == shown


def test_only_known_scalars_count_as_immutable():
    scalars = [None, 1, 1.0, "", b"", Decimal(1), UUID(int=1), date.min, time(tzinfo=BERLIN)]
    others = [[], (), frozenset(), Cell(1), Text(), Tint.RED, time(tzinfo=Elsewhere())]
    assert all(map(is_immutable, scalars)) and not any(map(is_immutable, others))


def test_an_argument_whose_class_has_no_hash_is_not_sendable():
    class Comparing(type):
        def __eq__(cls, other):
            return cls is other

    class Odd(metaclass=Comparing):
        pass

    with pytest.raises(NotSendable, match="unhashable type"):
        Codec().copy_arguments((1, Odd()), {}, ["n", "odd"])
