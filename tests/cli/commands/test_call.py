"""`einkorn call`, from a process that has none of the app's classes."""

from pathlib import Path

import pytest
from hosting import Run
from processes import PATIENCE

from einkorn.cli.commands import _call


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    store = tmp_path_factory.mktemp("till") / "data"
    with Run(Path(__file__).with_name("kinds.py"), "--store", store) as node:
        node.expect("Hosting Till")
        yield store


@pytest.fixture(autouse=True)
def store(running, monkeypatch):
    monkeypatch.setenv("EINKORN_STORE", str(running))


def test_a_call_takes_effect_and_prints_the_answer(einkorn):
    assert einkorn("call", "Till", "a", "add", 5).out == "5\n"
    assert einkorn.json("call", "Till", "a", "add", -1, "times=2") == 3
    assert einkorn.json("call", "Till", "a", "add", "times=-1", "amount=1") == 2
    assert einkorn.json("grains", "show", "Till", "a")["fields"] == {"total": 2}


def test_a_key_is_a_name_unless_it_is_said_to_be_an_id(einkorn):
    assert einkorn.json("call", "Till", 7, "add", 1) == 1
    assert "use the key '7'" in einkorn.mistake("call", "Till", 7, "add", 10, "--id")
    assert einkorn.json("call", "Till", 8, "add", 10, "--id") == 10
    assert einkorn.json("call", "Till", -7, "add", 100) == 100
    assert einkorn.json("grains", "show", "Till", 8, "--id")["fields"] == {"total": 10}


def test_a_repeated_idempotency_key_has_one_effect(einkorn):
    call = ("call", "Till", "once", "add", "--idempotency-key", "-1")
    assert [einkorn.json(*call, 5), einkorn.json(*call, 5)] == [5, 5]
    assert "KeyReused" in einkorn.mistake(*call, 6)
    assert "idempotency_key" in einkorn.mistake(*call[:-1], "", 5, status=2)


UUID = "12345678-1234-5678-1234-567812345678"
READ = {
    "text=007": "'007'",
    "text=a=b": "'a=b'",
    "text=": "''",
    "data=é": r"b'\xc3\xa9'",
    "count=007": "7",
    "ratio=2": "2.0",
    "flag=False": "False",
    "price=1.10": "Decimal('1.10')",
    f"id={UUID}": f"UUID('{UUID}')",
    "at=2026-03-01T22:00": "datetime.datetime(2026, 3, 1, 22, 0)",
    "span=15m": "datetime.timedelta(seconds=900)",
    "colour=RED": "<Colour.RED: 1>",
    "colour=Colour.RED": "<Colour.RED: 1>",
    "colour=b": "<Colour.BLUE: 'b'>",
    "mode=2": "2",
    "sku=12": "'12'",
    "either=12": "12",
    "either=null": "None",
    "either=tea": "'tea'",
    "till=front": "<grain Till 'front'>",
    'lines=[{"item": "tea", "price": 1.10}]': "[Line(item='tea', price=Decimal('1.10'))]",
    'lines=[{"$class": "Gift", "item": "", "to": 7}]': (
        "[Gift(item='', price=Decimal('0'), to=<grain Till 7>)]"
    ),
    'pair=[1, "1"]': "(1, '1')",
    'days=["2026-03-01"]': "frozenset({datetime.date(2026, 3, 1)})",
    'stock={"3": [1, "BLUE"]}': "{3: [<Colour.RED: 1>, <Colour.BLUE: 'b'>]}",
    'point={"x": 1, "y": 2}': "Point(x=1, y=2.0)",
    'address={"since": "2026-03-01"}': "{'since': datetime.date(2026, 3, 1)}",
    'tag={"colour": "RED"}': "Tag(colour=<Colour.RED: 1>)",
    'order={"count": 1, "due": "2026-03-01"}': "Order(count=1, due=datetime.date(2026, 3, 1))",
    "code=x1": "Code('x1')",
    'loose={"a": [1.5, null]}': "{'a': [1.5, None]}",
    "loose=tea": "'tea'",
}


@pytest.mark.parametrize(("word", "value"), READ.items())
def test_an_argument_is_read_as_its_annotation_says(einkorn, word, value):
    assert einkorn.json("call", "Till", "a", "take", word) == value


def test_starred_parameters_and_words_that_look_like_options(einkorn):
    got = einkorn.json("call", "Till", "a", "many", 1, -2, "tea=1.5")
    assert got == "((1, -2), {'tea': Decimal('1.5')})"
    assert einkorn("call", "Till", "a", "take", "--", "--json").out == "\"'--json'\"\n"
    assert "No such option" in einkorn("call", "Till", "a", "take", "--jsn", status=2).err


MISFITS = {
    "count=1.5": "count must be a whole number, not '1.5'",
    "flag=maybe": "flag must be true or false",
    "price=much": "price must be a number",
    "span=1e99d": "span must be a duration",
    "colour=GREEN": "colour must be one of RED, BLUE, not 'GREEN'",
    "till=": "till was not accepted",
    "lines=[tea]": "lines must be a JSON array, not '[tea]' (Expecting value",
    'lines=[{"item": 1}]': "lines[0].item must be a string, not 1",
    'lines=[{"itm": ""}]': "lines[0] has no field 'itm'; it has item, price",
    "lines=[{}]": "lines[0] lacks its field 'item'",
    'lines=[{"item": "", "price": -1}]': "not accepted: ValueError: no price is negative",
    'lines=[{"$class": "Tag"}]': "'Tag' is no subclass",
    "pair=[1]": "pair must be an array of 2",
    'pair=[true, ""]': "pair[0] must be a whole number, not true",
    'order={"count": 1}': "due Field required",
    "loose=" + "[" * 100_000: "loose is nested too deeply",
    "hidden=1": "cannot resolve: name 'Fraction' is not defined",
    "strange=1": "strange is a memoryview, which cannot be written",
}


@pytest.mark.parametrize(("word", "why"), MISFITS.items(), ids=[word[:40] for word in MISFITS])
def test_an_argument_that_does_not_parse_gets_one_line(einkorn, word, why):
    assert why in einkorn.mistake("call", "Till", "a", "take", word, status=2)


@pytest.mark.parametrize(
    ("words", "why"),
    [
        ([], "Till.add(amount, times=...): missing a required argument: 'amount'"),
        ([1, 2], "too many positional arguments"),
        (["amout=1"], "unexpected keyword argument 'amout'"),
        (["amount=1", "amount=2"], "amount is given twice"),
    ],
)
def test_so_do_arguments_that_do_not_fit(einkorn, words, why):
    assert why in einkorn.mistake("call", "Till", "unmet", "add", *words, status=2)
    assert einkorn.json("tombstones", "list", "--subject", "Till/unmet") == []


def test_an_unknown_class_or_method_gets_one_line_with_a_guess(einkorn):
    assert einkorn.mistake("call", "Til", "a", "add").endswith("no grain class Til; try Till")
    assert einkorn.mistake("call", "Till", "a", "ad").endswith("no public message ad; try add")
    for private in ("_empty", "total", "__class__", "\udcff"):
        assert "no public message" in einkorn.mistake("call", "Till", "a", private)


def test_a_refusal_and_a_crash_are_told_apart(einkorn):
    line = einkorn.mistake("call", "Till", "b", "close", "--json")
    assert line == r"Error: Till/b.close refused with Closed: until\nMonday"
    line = einkorn.mistake("call", "Till", "b", "jam")
    assert "Till/b.jam crashed with KeyError: 'drawer'" in line
    [tombstone] = einkorn.json(*line.split("`")[1].split()[1:])
    assert tombstone["method"] == "jam"


def test_a_call_that_takes_too_long_may_yet_take_effect(einkorn):
    assert "may yet" in einkorn.mistake("call", "Till", "slow", "dawdle", "--timeout", 1)


def test_an_answer_is_shown_without_its_classes_and_is_not_acted_on(einkorn):
    assert einkorn("call", "Till", "a", "receipt").out == (
        "[Line(item='tea\\x1b[2J', price='1.10')]\n"
    )
    [line] = einkorn.json("call", "Till", "a", "receipt")
    assert line == {"$class": "Line", "item": "tea\x1b[2J", "price": "1.10"}


def test_with_no_node_it_says_how_to_start_one(einkorn, filled_store):
    assert "einkorn run" in einkorn.mistake("call", "Account", "a", "m", "--store", filled_store)


def test_a_call_waits_for_a_node_that_has_yet_to_make_its_store(einkorn, running, monkeypatch):
    stores, operating = iter([running.with_name("not-yet"), running]), _call.operating
    monkeypatch.setattr(_call, "_TIME_TO_START", PATIENCE)
    monkeypatch.setattr(_call, "operating", lambda _, *rest: operating(str(next(stores)), *rest))
    assert einkorn.json("call", "Till", "late", "add", 5) == 5
