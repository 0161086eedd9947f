import shlex
import time

import outlet
import postgres
import pytest
import trio
from releases import sack

import einkorn as ek

FOUND = {
    "Purchase": [1, 2, 3, 4],
    "Purchase stage=open total__gt=100": [1],
    "Purchase stage=OPEN": [1, 2],
    "Purchase stage=Stage.PAID": [3],
    "Purchase stage=Paid": [3],
    "Purchase stage=none": [4],
    "Purchase stage__ne=open": [3, 4],
    "Purchase stage__in=paid,none": [3, 4],
    "Purchase 'stage__in=[\"paid\", none]'": [3, 4],
    "Purchase stage__in=[]": [],
    "Purchase total=100.1": [1],
    "Purchase total__in=100.00,1e3": [2],
    "Purchase total__gte=100 total__lt=200 --order-by -total": [1, 2],
    "Purchase count__gt=2.5": [2],
    "Purchase weight=0.1": [1],
    "Purchase weight__gt=1e308": [3],
    "Purchase gift=True": [1],
    "Purchase placed=2026-03-01T13:00+01:00": [1],
    "Purchase 'placed=2026-03-01 21:00'": [1],  # local
    "Purchase placed__gte=2026-03-02": [2],
    "Purchase placed__gt=5200w": [1, 2],
    "Purchase placed=null": [3, 4],
    "Purchase placed__ne=NULL": [1, 2],
    "Purchase placed__in=None,2026-03-01T12:00Z": [1, 3, 4],
    "Purchase wait__gt=90m": [1],
    "Purchase buyer=ann": [1, 3],
    "Purchase first__price=0.125": [1],
    "Purchase first.name__startswith=t": [1],
    "Purchase first__notes__contains=hot": [1],
    "Purchase first__name=null": [2, 3, 4],
    "Purchase tags__contains=a": [1, 3],
    "Purchase tags=[]": [2, 4],
    "Purchase tags=[b,a]": [1],
    "Purchase receipt=00000000-0000-0000-0000-000000000001": [1],
    "Purchase key__in=3,1,9": [1, 3],
    "Purchase key__gt=id:2": [3, 4],
    "Purchase --order-by stage,-count -n 3": [4, 2, 1],
    "Purchase --order-by -placed --order-by -key": [2, 1, 4, 3],
    "Patron name=007": ["ann"],
    "Patron name=7": [],
    "Patron name=None": [8],
    "Patron 'name=a, b=c'": ["bob"],
    "Patron \"name='007'\"": ["ann"],
    "Patron 'name__in=\"a, b=c\", 007'": ["ann", "bob"],
    "Patron 'name__contains=\"\\u0000\"'": ["7"],
    "Patron phone=null": [8, "bob"],
    "Patron 'phone=\"null\"'": ["ann"],
    "Patron phone=": ["7"],
    "Patron tier=2": ["ann"],
    "Patron tier__gt=basic": ["ann"],
    "Patron rights=READ": ["bob"],
    "Patron rights=3": ["ann"],
    "Patron born__lt=today": ["ann"],
    "Patron seen=2026-03-01T09:00": ["ann"],
    "Patron seen__gt=5200w": ["ann"],
    "Patron address__gt=10.0.0.9": ["7"],
    "Patron code=7": ["ann", "bob"],
    "Patron 'code=\"7\"'": ["bob"],
    "Patron code__ne=7": [8, "7"],
    "Patron extra=1.5": ["7", "bob"],
    "Patron token__ne=null": ["ann"],
    "Patron key__in=7,8": [8, "7"],
    "Patron key=id:7": [],
    "Patron key__startswith=a": ["ann"],
}
REFUSED = {
    "Purchase stge=open": "'stage' is the nearest",
    "Purchase total__over=1": "may end in __ne",
    "Purchase 'total>100'": "write total__gt=100",
    "Purchase 'total >= 100'": "write total__gte=100",
    "Purchase stage==open": "write stage=open",
    "Purchase stage = open": "write FIELD=VALUE",
    "Purchase stage=opne": "must be one of OPEN, PAID, NONE, not 'opne'",
    "Purchase stage=open,paid": "write stage__in=",
    "Purchase stage__in=open,": "an empty item",
    "Purchase stage__in=": "an empty item",
    "Purchase total=1,000": "must be a number",
    "Purchase count=": "must be a number",
    "Purchase gift=1": "true or false",
    "Purchase total__gt=null": "cannot be compared in order",
    "Purchase total__startswith=1": "is Decimal, and cannot start with",
    "Purchase total__contains=1": "is Decimal, and cannot contain",
    "Purchase placed=2026-03-01": "write placed__gte= and placed__lt=",
    "Purchase placed__gt=01/03/2026": "is not a time such as",
    "Purchase placed__gt=1772366400": "is not a time such as",
    "Purchase tags=a": "write tags__contains=",
    "Purchase first=tea": "first__FIELD=",
    "Purchase stock=1": "is a Table",
    "Purchase events=1": "is a Log",
    "Purchase key__gt=2": "write id:2 or name:2",
    "Purchase --order-by tags": "has no order",
    "Purchase --order-by totl": "'total' is the nearest",
    "Patron phone=NULL": "may be None or text",
    "Patron seen__gt=2026-03-01T09:00Z": "times with no zone",
    "Patron token=hunter3": "is a secret",
    "Patron login__password__startswith=h": "cannot start with",
    "Patron --order-by token": "has no order",
}


@pytest.fixture
def in_tokyo(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "JST-9")
        time.tzset()
        yield
    time.tzset()


def keys(einkorn, *words):
    return [row["key"] for row in einkorn.json("grains", "find", *words)]


def test_conditions_are_read_as_people_type_them(einkorn, in_tokyo):
    assert {line: keys(einkorn, *shlex.split(line)) for line in FOUND} == FOUND


def test_a_condition_that_could_mislead_is_refused_with_what_to_write(einkorn):
    said = {
        line: einkorn.mistake("grains", "find", *shlex.split(line), status=2) for line in REFUSED
    }
    assert {line: said[line] for line, why in REFUSED.items() if why not in said[line]} == {}
    assert "try Purchase" in einkorn.mistake("grains", "find", "Purchas")


@pytest.mark.parametrize("app", [(), ("--app", "outlet")])
def test_it_counts_and_explains(einkorn, app):
    find = "grains", "find", "Purchase", *app
    assert einkorn(*find, "stage=open", "--count").out == "2\n"
    assert einkorn.json(*find, "--count", "-n", 3) == {"count": 3}
    assert einkorn.json(*find, "stage=open", "--explain") == {"index": ["stage", "total"]}
    assert einkorn(*find, "count=2", "--explain").out == "It reads every grain.\n"


def test_text_stays_text_and_secrets_are_masked(einkorn):
    shown = einkorn("grains", "find", "Patron").out
    assert len(shown.splitlines()) == 5 and shown.replace("\n", "").isprintable()
    for printed in shown, einkorn("grains", "find", "Patron", "--json", "--app", "outlet").out:
        assert "hunter" not in printed and printed.count("**********") == 3
    assert keys(einkorn, "Patron", f"name={outlet.AWKWARD}") == ["7"]
    assert "\x1b" not in einkorn.mistake("grains", "find", "Patron", "\x1b[2J=1", status=2)


def test_it_reads_a_backup_and_a_url_and_beside_a_node(einkorn):
    einkorn("store", "backup", "copy")
    trio.run(outlet.fill, url := postgres.shared().url())
    with ek.blocking.open_system("data"):
        for store in "data", "copy", url:
            assert keys(einkorn, "Purchase", "stage=open", "total__gt=100", "--store", store) == [1]
            assert einkorn("grains", "export", "Patron", "-", "--store", store).out.count("\n") == 4
            assert einkorn.json("sql", "select count(*) n from Patron", "--store", store) == [
                {"n": 4}
            ]


def test_new_and_renamed_fields_need_no_app(einkorn, release, put):
    put(release(sack("who: str = ''")).Sack, {"a": {"who": "al"}})
    fields = "owner: str = ''; tier: int = 3; parts: ek.Table = ek.Table({'x': 1})"
    put(release(sack(fields, "renamed={'who': 'owner'}")).Sack, {})
    assert keys(einkorn, "Sack", "owner=al", "tier=3") == ["a"]
    exported = '{"key": "a", "owner": "al", "tier": 3, "parts": {"x": 1}}\n'
    assert einkorn("grains", "export", "Sack", "-").out == exported


def test_an_older_version_needs_the_app_and_says_so(einkorn, half_migrated):
    line = einkorn.mistake("grains", "find", "Sack", "n__gt=2")
    assert "Sack/old was stored by version 1" in line and "--app" in line
    assert keys(einkorn, "Sack", "key=new") == ["new"]
    assert keys(einkorn, "Sack", "n=2.50", "--app", "bank") == ["old"]


def test_a_default_that_is_computed_is_never_guessed(einkorn, release, put):
    box = "import dataclasses\n@dataclass\nclass Box:\n    a: int\n"
    old = release(box, sack("box: Box | None = None"))
    put(old.Sack, {"a": {"box": old.Box(1)}})
    box += "    b: int = dataclasses.field(default_factory=lambda: 5)"
    put(release(box, sack("box: Box | None = None")).Sack, {})
    assert "--app" in einkorn.mistake("grains", "find", "Sack", "box__b=5")
    assert keys(einkorn, "Sack", "box__b=5", "--app", "bank") == ["a"]


@pytest.mark.full
def test_more_rows_than_are_sorted_in_memory_come_in_order(einkorn, release, put):
    put(release(sack("n: int = 0")).Sack, {id: {"n": id * 7 % 2500} for id in range(2500)})
    rows = einkorn.json("grains", "find", "Sack", "--order-by", "-n")
    assert [row["fields"]["n"] for row in rows] == [*range(2500)][::-1]
