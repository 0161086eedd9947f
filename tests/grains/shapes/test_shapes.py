"""New code is compared with the shapes in the store: it reads what is there, or is refused."""

import re
import sys

import pytest
import trio
from releases import call, contents, sack

import einkorn as ek
from einkorn.store import GrainStore
from einkorn.testing import settle

TO_INT = "version=2, migrate=lambda version, old: old | {'x': int(old['x'])}"
AS_IT_IS = "version=2, migrate=lambda version, old: old"


@pytest.fixture
def deploy(location, release):
    """Runs one call on a new release of `Sack`."""

    async def deploy(sources, method, *args, **kwargs):
        module = release(*([sources] if isinstance(sources, str) else sources))
        return await call(location, module.Sack, method, *args, **kwargs)

    return deploy


@pytest.fixture
def refusal(location, release):
    """The text with which a release is refused as the system opens. Nothing may change."""

    async def refusal(*sources, called="Sack"):
        cls, before = getattr(release(*sources), called), await contents(location)
        with pytest.raises(ek.SchemaError) as refused:
            async with ek.open_system(location, classes=[cls]):
                pytest.fail("it opened")
        assert await contents(location) == before
        return str(refused.value)

    return refusal


def line(fields, declared=""):
    registration = f"ek.register(Line, {declared})" if declared else ""
    body = fields.replace("; ", "\n    ")
    return f"@dataclass\nclass Line:\n    {body}\n{registration}\n"


def arguments_in(text, start):
    """Those of the first line that an error says to write."""
    return re.search(re.escape(start) + r"(.*?)\)\.", text)[1]


LINES = sack("lines: list[Line] = []")


# Renamed fields.


async def test_a_field_that_goes_as_another_comes_is_refused_with_the_remedies(deploy, refusal):
    await deploy(sack("balance: int = 0"), "put", balance=100)
    text = await refusal(sack("funds: int = 0"))
    assert '@ek.persist(renamed={"balance": "funds"})' in text and "Sack" in text
    assert '@ek.persist(removed=["balance"])' in text and "version=2, migrate=" in text
    assert await deploy(sack("funds: int = 0", 'removed=["balance"]'), "get", "funds") == 0
    assert await deploy(sack("funds: int = 0; more: int = 1"), "get", "more") == 1


async def test_the_line_in_the_error_pairs_fields_by_type_and_works(deploy, refusal):
    await deploy(sack("a: int = 0; b: str = ''; c: bytes = b''"), "put", a=1, b="two")
    fields = "y: str = ''; x: int = 0"
    declared = arguments_in(await refusal(sack(fields)), "@ek.persist(")
    assert [await deploy(sack(fields, declared), "get", name) for name in "xy"] == [1, "two"]


async def test_old_and_new_code_share_a_renamed_field_and_a_renamed_table(deploy, location):
    old = sack("balance: ek.u64 = 0; log: ek.Table[int, str] = ek.Table()")
    fields = "funds: ek.u64 = 0; notes: ek.Table[int, str] = ek.Table()"
    new = sack(fields, 'renamed={"balance": "funds", "log": "notes"}')
    await deploy(old, "put", balance=100, log={1: "a", 2: "b"}, key=1)
    await deploy(new, "run", "self.funds += 1; self.notes[3] = 'c'; del self.notes[1]", key=1)
    assert await deploy(old, "get", "log", key=1) == {2: "b", 3: "c"}
    assert await deploy(old, "get", "balance", key=1) == 101
    async with GrainStore.open(location) as store:
        assert await store.load_slots("Sack", 1) == {"balance": 101}


@pytest.mark.parametrize(
    "declared", ['{"a": "b", "b": "c"}', '{"b": "c", "a": "b"}', '{"a": "c"}', '{"b": "c"}']
)
async def test_a_second_rename_may_name_either_earlier_name(deploy, declared):
    await deploy(sack("a: int = 0"), "put", a=1)
    await deploy(sack("b: int = 0", 'renamed={"a": "b"}'), "run", "self.b += 1")
    await deploy(sack("c: int = 0", f"renamed={declared}"), "run", "self.c += 1")
    assert await deploy(sack("c: int = 0; d: int = 0"), "get", "c") == 3


async def test_old_code_works_on_a_store_that_has_seen_only_the_rename(deploy):
    fields = "funds: int = 0; lines: list[Line] = []"
    value = line("quantity: int = 1", 'renamed={"qty": "quantity"}')
    new = [value, sack(fields, 'renamed={"balance": "funds"}')]
    await deploy(new, "run", "self.funds, self.lines = 100, [Line(5)]")
    old = [line("qty: int = 1"), sack(fields.replace("funds", "balance"))]
    await deploy(old, "run", "self.balance += self.lines[0].qty")
    assert await deploy(new, "get", "funds") == 105


async def test_a_swap_happens_once(deploy, refusal):
    plain, swap = "a: int = 0; b: int = 0", 'renamed={"a": "b", "b": "a"}'
    await deploy(sack(plain), "put", a=1, b=2)
    assert await deploy(sack(plain, swap), "get", "a") == 2
    assert await deploy(sack(plain + "; c: int = 0", swap), "get", "a") == 2
    assert await deploy(sack(plain), "get", "a") == 1
    assert "by one recent release" in await refusal(sack(plain + "; d: int = 0; c: int = 0"))


async def test_a_new_field_may_take_the_name_that_a_renamed_one_had(deploy):
    await deploy(sack("price: int = 0"), "put", price=5)
    both = sack("net: int = 0; price: str = '?'", 'renamed={"price": "net"}')
    assert await deploy(both, "get", "price") == "?"
    await deploy(both, "put", price="6")
    assert [await deploy(both, "get", name) for name in ("net", "price")] == [5, "6"]


async def test_a_rename_does_not_hide_the_values_of_the_name_that_it_takes(deploy, refusal):
    await deploy(sack("a: int = 0; b: int = 0"), "put", a=1, b=2)
    assert 'removed=["b"]' in await refusal(sack("b: int = 0", 'renamed={"a": "b"}'))
    assert await deploy(sack("b: int = 0", 'renamed={"a": "b"}, removed=["b"]'), "get", "b") == 1


async def test_a_rename_after_going_back_is_still_noticed(deploy, refusal):
    first = sack("a: int = 0")
    await deploy(first, "put", a=1)
    await deploy(sack("a: int = 0; b: int = 0"), "put", b=2)
    await deploy(first, "get", "a")
    assert '{"b": "c"}' in await refusal(sack("a: int = 0; c: int = 0"))


async def test_migrate_and_inspect_see_the_name_that_a_field_has_now(deploy, release, location):
    await deploy(sack("balance: int = 0"), "put", balance=7)
    renamed = release(
        "@ek.observe(state='full')", sack("funds: int = 0", 'renamed={"balance": "funds"}')
    )
    async with ek.open_system(location, classes=[renamed.Sack]) as system:
        assert (await system.inspect(system.lookup(renamed.Sack, "a"))).state == {"funds": 7}
    migration = "version=2, migrate=lambda version, old: {'balance': str(old.pop('funds')), **old}"
    for _ in range(2):
        assert await deploy(sack("balance: str = ''", migration), "get", "balance") == "7"


async def test_a_private_field_follows_its_class_to_a_new_name(deploy, release, location):
    await deploy(sack("__secret: int = 0"), "put", _Sack__secret=5)
    for persist in ('name="Sack"', 'aliases=["Sack"]'):
        cls = release(sack("__secret: int = 0", persist, called="Wallet")).Wallet
        assert await call(location, cls, "get", "_Wallet__secret") == 5


@pytest.mark.parametrize(
    ("persist", "complaint"),
    [
        ('renamed=["a"]', "must be a dict"),
        ('renamed={"b": "typo"}', "'typo'.* no field"),
        ('renamed={"a/0": "a"}', "must be a dict"),
        (f'renamed={{"{"x" * 300}": "a"}}', "longer than"),
        ('removed="b"', "must be a list"),
        ('removed=["a"]', "still a field"),
        ('retyped=["b"]', "no field"),
    ],
)
@pytest.mark.parametrize("above", [False, True])
def test_a_declaration_that_could_do_nothing_is_refused(release, persist, complaint, above):
    decorators = [f"@ek.persist({persist})", "@ek.grain"]
    with pytest.raises(ek.DeclarationError, match=complaint):
        release(*(decorators if above else decorators[::-1]), "class Sack:\n    a: int = 0")


# Types.

FITTING = [
    ("int", "float"),
    ("bool", "int"),
    ("ek.u64", "int"),
    ("str", "Optional[str]"),
    ("int | None", "None | float | str"),
    ("list[int]", "Sequence[float]"),
    ("List[int]", "'list[int | None]'"),
    ("list", "list[int]"),
    ("dict[str, bool]", "Mapping[str, int]"),
    ("tuple[int, bool]", "tuple[int, ...]"),
    ("Literal['a']", "Literal['b', 'a']"),
    ("Literal['a', 1]", "str | int"),
    ("int", "NewType('Id', int)"),
    ("Annotated[int, 'cents']", "Final[int]"),
    ("int", "Any"),
    ("Any", "int"),
    ("int", "'OnlyForTypeCheckers'"),
    ("Dog", "Animal | None"),
    ("TypedDict('Row', {'a': int})", "dict[str, int]"),
    ("int", "Json"),
    ("datetime", "pydantic.AwareDatetime"),
    ("pendulum.DateTime", "datetime"),
    ("'list[int]'", "'list[Hidden[int]] | hidden.Thing'"),
    ("'tuple[int, Hidden]'", "'tuple[Hidden, ...]'"),
]
MISFITS = [
    ("str", "int"),
    ("float", "Decimal"),
    ("float", "int"),
    ("int", "ek.u64"),
    ("int | None", "int"),
    ("datetime", "date"),
    ("list[int]", "set[int]"),
    ("'list[str]'", "list['int']"),
    ("dict[int, str]", "dict[str, str]"),
    ("tuple[int, ...]", "tuple[int, int]"),
    ("tuple[int, int]", "tuple[int, int, int]"),
    ("Literal['a', 'b']", "Literal['a']"),
    ("str", "Literal['a']"),
    ("Animal", "Dog"),
    ("Dog", "dict"),
    ("str", "Dog"),
    ("'Sack'", "str"),
    ("bytes", "Json"),
    ("str", "pydantic.AwareDatetime"),
    ("pendulum.DateTime", "str"),
    ("pendulum.DateTime", "date"),
    ("'list[Hidden]'", "'dict[str, Hidden]'"),
    ("'Optional[Hidden]'", "str"),
    ("'dict[str, Hidden] | None'", "'dict[int, Hidden] | None'"),
]
TYPES = """
@dataclass
class Animal: ...
@dataclass
class Dog(Animal): ...
Json = Union[int, list["Json"]]
"""


async def test_a_type_may_widen_and_not_narrow(deploy, refusal):
    def fields(pairs, side):
        return "\n".join(f"f{n}: {pair[side]} = 0" for n, pair in enumerate(pairs))

    pairs = MISFITS + FITTING
    types = "import pendulum, pydantic" + TYPES
    await deploy([types, sack(fields(pairs, 0))], "put", f0=1)
    text = await refusal(types, sack(fields(pairs, 1)))
    assert [pairs[int(n)] for n in re.findall(r"Sack\.f(\d+) was", text)] == MISFITS


async def test_a_changed_type_takes_a_migration_or_the_word_that_it_fits(deploy, refusal):
    await deploy(sack("x: str = ''; y: int | None = 0"), "put", x="12", y=3)
    text = await refusal(sack("x: int = 0; y: int | None = 0"))
    assert "Sack.x was str, and is now int" in text and '@ek.persist(retyped=["x"])' in text
    assert "Sack.x" in await refusal(sack("x: int = 0; y: int | None = 0", "version=2"))
    assert await deploy(sack("x: str = ''; y: int = 0", 'retyped=["y"]'), "get", "y") == 3
    assert await deploy(sack("x: int = 0; y: int = 0", TO_INT), "get", "x") == 12
    assert "version=3" in await refusal(sack("x: bytes = b''; y: int = 0", TO_INT))


async def test_retyped_excuses_one_change_and_not_the_next(deploy, refusal):
    await deploy(sack("x: int | None = 0"), "put", x=3)
    await deploy(sack("x: int = 0", 'retyped=["x"]'), "run", "")
    await deploy(sack("x: int = 0; y: int = 0", 'retyped=["x"]'), "run", "")
    text = await refusal(sack("x: ek.u64 = 0", 'retyped=["x"]'))
    assert 'retyped=["x", "x"]' in text and "earlier change" in text
    assert await deploy(sack("x: ek.u64 = 0", 'retyped=["x", "x"]'), "get", "x") == 3


async def test_a_table_cannot_be_said_to_fit_a_plain_field(deploy, refusal):
    await deploy(sack("x: ek.Table[int, int] = ek.Table()"), "put", x={1: 2})
    assert "needs a migration" in await refusal(sack("x: Any = 0", 'retyped=["x"]'))
    assert "Table[int, str]" in await refusal(sack("x: ek.Table[int, str] = ek.Table()"))
    assert await deploy(sack("x: dict[int, int] = {}", AS_IT_IS), "get", "x") == {1: 2}


@pytest.mark.parametrize("between", ["y: int = 0", "x: Any = 0"])
async def test_a_stored_type_is_remembered_through_releases_that_lack_it(deploy, refusal, between):
    await deploy(sack("x: str = ''; y: int = 0"), "put", x="12")
    await deploy(sack(between), "run", "")
    assert "Sack.x was str" in await refusal(sack("x: int = 0; y: int = 0"))
    assert await deploy(sack("x: str | None = ''; y: int = 0"), "get", "x") == "12"


async def test_going_back_is_accepted_and_what_was_stored_meanwhile_is_remembered(deploy, refusal):
    first = sack("x: int = 0")
    await deploy(first, "put", x=1)
    await deploy(sack("x: float = 0"), "put", x=1.5)
    assert await deploy(first, "get", "x") == 1.5
    assert "Sack.x was float" in await refusal(sack("x: int = 0; y: int = 0"))


async def test_a_migration_is_needed_for_as_long_as_older_grains_may_remain(deploy, refusal):
    first = sack("x: str = ''")
    await deploy(first, "put", x="12")
    await deploy(sack("x: int = 0", TO_INT), "put", x=1, key="b")
    assert "before version 2" in await refusal(sack("x: int = 0", "version=2"))
    assert await deploy(sack("x: int = 0; y: int = 0", TO_INT), "get", "x") == 12


def migrating(result, more=""):
    return f"version=2, migrate=lambda version, old: {result}, {more}"


@pytest.mark.parametrize("look", ["old.pop('cents', 0)", "old.get('cents', 0)", "'cents' in old"])
async def test_migrate_cannot_miss_a_field_by_its_old_name(deploy, look):
    renamed = 'renamed={"cents": "x"}'
    await deploy(sack("cents: int = 0"), "put", cents=500)
    with pytest.raises(ek.SchemaError, match="'cents' by its new name, 'x'"):
        await deploy(sack("x: int = 0", migrating(f"{{'x': {look}}}", renamed)), "get", "x")
    assert (
        await deploy(sack("x: int = 0", migrating("{'x': old.pop('x')}", renamed)), "get", "x")
        == 500
    )


@pytest.mark.parametrize(
    ("result", "declared", "holder"),
    [("{'holder': old['owner']}", "", "ann"), ("{}", "", ""), ("old", 'removed=["owner"]', "")],
)
async def test_a_new_version_does_not_hide_a_rename(deploy, result, declared, holder):
    await deploy(sack("owner: str = ''"), "put", owner="ann")
    with pytest.raises(ek.SchemaError, match=r"migrate keeps 'owner'.* 'holder'"):
        await deploy(sack("holder: str = ''", AS_IT_IS), "get", "holder")
    assert (
        await deploy(sack("holder: str = ''", migrating(result, declared)), "get", "holder")
        == holder
    )


@pytest.mark.parametrize(
    ("old", "value", "new", "converted"),
    [
        ("float = 0", "1.5", "Decimal = 0", "Decimal(old['x'])"),
        ("list[int] = []", "[1]", "list[str] = []", "['1']"),
        ("ek.Table[int, int] = ek.Table()", "{1: 2}", "dict[int, str] = {}", "{1: '2'}"),
    ],
)
async def test_a_new_version_does_not_hide_a_changed_type(deploy, old, value, new, converted):
    await deploy(sack(f"x: {old}"), "run", f"self.x = {value}")
    with pytest.raises(ek.SchemaError, match=r"migrate leaves .* in Sack\.x"):
        await deploy(sack(f"x: {new}", AS_IT_IS), "get", "x")
    found = await deploy(sack(f"x: {new}", migrating(f"{{'x': {converted}}}")), "get", "x")
    assert repr(found) in ("Decimal('1.5')", converted)


async def test_a_migration_may_copy_a_field_in_a_release_that_adds_another(deploy):
    await deploy(sack("a: int = 0"), "put", a=3)
    assert (
        await deploy(sack("b: int = 0; c: int = 0", migrating("old | {'b': old['a']}")), "get", "b")
        == 3
    )


async def test_a_migration_may_leave_the_values_that_fit(deploy):
    await deploy(sack("x: int | None = 0; y: str = ''"), "put", x=3, y="a")
    assert await deploy(sack("x: ek.u64 = 0; y: Literal['a'] = 'a'", AS_IT_IS), "get", "x") == 3


# Value classes.


async def test_a_field_of_a_value_class_is_renamed_in_its_registration(deploy, refusal):
    first = [line("qty: int = 1"), LINES]
    await deploy(first, "run", "self.lines = [Line(5)]")
    text = await refusal(line("quantity: int = 1"), sack("lines: list[Line] = []", AS_IT_IS))
    assert 'ek.register(Line, renamed={"qty": "quantity"})' in text
    second = [line("quantity: int = 1", 'renamed={"qty": "quantity"}'), LINES]
    await deploy(second, "run", "self.lines[0].quantity += 1")
    assert '{"qty": "quantity"}' in await refusal(line("quantity: int = 1"), LINES)
    assert (await deploy(first, "get", "lines"))[0].qty == 6


async def test_a_validation_alias_counts_as_a_rename(deploy, refusal):
    def model(field):
        return f"from pydantic import *\nclass Line(BaseModel):\n    {field}\n"

    first = [model("qty: int = 1"), LINES]
    await deploy(first, "run", "self.lines = [Line(qty=5)]")
    alias = "quantity: int = Field(1, validation_alias=AliasChoices('quantity', 'qty'))"
    await deploy([model(alias), LINES], "run", "self.lines[0].quantity += 1")
    assert '{"qty": "quantity"}' in await refusal(model("quantity: int = 1"), LINES)
    assert (await deploy(first, "get", "lines"))[0].qty == 6


async def test_a_renamed_field_of_a_value_does_not_read_a_removed_one(deploy):
    await deploy([line("b: int = 0"), LINES], "run", "self.lines = [Line(5)]")
    await deploy([line("a: int = 0", 'removed=["b"]'), LINES], "run", "")
    last = [line("b: int = 0", 'renamed={"a": "b"}'), LINES]
    assert (await deploy(last, "get", "lines"))[0].b == 0


async def test_migrate_gets_the_old_values_of_a_value_class(deploy, refusal):
    await deploy([line("price: float = 0"), LINES], "run", "self.lines = [Line(1.5)]")
    assert 'ek.register(Line, retyped=["price"])' in await refusal(line("price: Decimal"), LINES)
    with pytest.raises(ek.SchemaError, match=r"migrate leaves float in Line\.price"):
        await deploy([line("price: Decimal"), sack("lines: list[Line] = []", AS_IT_IS)], "run", "")
    migration = "lambda v, old: {'lines': [Line(Decimal(str(x.price))) for x in old['lines']]}"
    second = sack("lines: list[Line] = []", f"version=2, migrate={migration}")
    assert repr((await deploy([line("price: Decimal"), second], "get", "lines"))[0].price) == (
        "Decimal('1.5')"
    )


async def test_migrate_gets_instances_of_a_class_that_no_annotation_names_any_more(deploy):
    await deploy([line("n: int = 0"), sack("x: Line = Line()")], "run", "self.x = Line(4)")
    second = sack("x: int = 0", "version=2, migrate=lambda v, old: {'x': old['x'].n}")
    assert await deploy([line("n: int = 0"), second], "get", "x") == 4


async def test_a_value_class_may_move_and_is_still_compared(deploy, refusal, release):
    await deploy([line("qty: int = 1"), LINES], "run", "self.lines = [Line(5)]")
    release(line("quantity: int = 1"), module="models")
    assert '{"qty": "quantity"}' in await refusal("from models import Line", LINES)
    release(line("qty: float = 1"), module="models")
    assert (await deploy(["from models import Line", LINES], "get", "lines"))[0].qty == 5
    release(module="models")
    assert "Line.qty was float" in await refusal(line("qty: bool = True"), LINES)


async def test_a_renamed_value_class_is_refused_until_it_has_its_old_name(deploy, refusal):
    await deploy([line("qty: int = 1"), LINES], "run", "self.lines = [Line(5)]")
    item, items = line("qty: int = 1").replace("Line", "Item"), LINES.replace("Line", "Item")
    assert 'ek.register(Item, name="Line")' in await refusal(item, items)
    assert (await deploy([item, 'ek.register(Item, name="Line")', items], "get", "lines"))[
        0
    ].qty == 5


async def test_a_subclass_of_a_value_class_is_compared_too(deploy, refusal):
    def dog(field):
        return TYPES.replace("(Animal): ...", f"(Animal):\n    {field}")

    pets = sack("pets: list[Animal] = []")
    await deploy([dog("age: int = 0"), pets], "run", "self.pets = [Dog(3)]")
    assert 'ek.register(Dog, renamed={"age": "years"})' in await refusal(
        dog("years: int = 0"), pets
    )


LOGGED = """
import functools
def logged(method):
    @functools.wraps(method)
    async def wrapper(*args, **kwargs):
        return await method(*args, **kwargs)
    return wrapper
"""


async def test_a_class_that_only_stored_mail_holds_is_compared(release, refusal, location):
    def cart(persist=""):
        return LOGGED + sack(
            "n: int = 0\n@logged\nasync def add(self, line: Line):\n    self.n += line.qty", persist
        )

    first = release(line("qty: int = 1"), cart())
    async with ek.open_system(location, classes=[first.Sack]) as system:
        await ek.tell_after(3600, system.lookup(first.Sack, "a").add, first.Line(5))
    assert '{"qty": "quantity"}' in await refusal(line("quantity: int = 1"), cart())
    assert "migrate does not see those" in await refusal(line("qty: str = ''"), cart(AS_IT_IS))


def status(members, kind="Enum", declared=""):
    registration = f"ek.register(Status, {declared})" if declared else ""
    body = members.replace("; ", "\n    ")
    source = f"class Status(enum.{kind}):\n    {body}\n{registration}\n"
    return [source, sack("status: Status | None = None")]


async def test_an_enum_keeps_its_members_or_says_that_they_went(deploy, refusal):
    await deploy(status("OPEN = 1; SHUT = 2; ODD = 3"), "run", "self.status = Status.SHUT")
    assert 'removed=["ODD"]' in await refusal(*status("OPEN = 1; SHUT = 2"))
    await deploy(status("OPEN = 2; SHUT = 1", declared='removed=["ODD"]'), "run", "")
    assert 'renamed={"SHUT": "CLOSED"}' in await refusal(*status("OPEN = 1; CLOSED = 2"))
    for kept in (
        status("OPEN = 1; CLOSED = 2", declared='renamed={"SHUT": "CLOSED"}'),
        status("OPEN = 1; CLOSED = 2; SHUT = 2"),
    ):
        assert (await deploy(kept, "get", "status")).name == "CLOSED"
    assert "was stored as an enum" in await refusal(*status("OPEN = 1; SHUT = 2", "Flag"))


async def test_a_flag_keeps_its_bits(deploy, refusal):
    await deploy(status("READ = 1; WRITE = 2", "Flag"), "run", "self.status = Status.READ")
    assert "Status.READ was 1, and is now 2" in await refusal(
        *status("WRITE = 1; READ = 2", "Flag")
    )
    renamed = 'renamed={"READ": "VIEW"}'
    assert renamed in await refusal(*status("ADMIN = 4; VIEW = 1; WRITE = 2", "Flag"))
    assert "was 1, and is now 4" in await refusal(*status("VIEW = 4; WRITE = 2", "Flag", renamed))
    for members in ("VIEW = 1; WRITE = 2; ALL = 3", "VIEW = 1; WRITE = 2; MORE = 4; ALL = 7"):
        assert (await deploy(status(members, "Flag", renamed), "get", "status")).name == "VIEW"


async def test_no_pairing_is_suggested_that_is_not_evident(deploy, refusal):
    await deploy(status("PAID = 1"), "run", "self.status = Status.PAID")
    assert '{"PAID": "<DRAFT or DONE?>"}' in await refusal(*status("DRAFT = 1; DONE = 2"))
    paid = status("PAID = 1")[0]
    await deploy([paid, sack("a: int = 0; b: int = 0", 'removed=["status"]')], "put", a=1)
    text = await refusal(paid, sack("y: int = 0; x: int = 0"))
    assert '{"a": "<y or x?>", "b": "<y or x?>"}' in text


async def test_a_new_member_may_take_the_name_that_a_renamed_one_had(deploy):
    await deploy(status("A = 1"), "run", "self.status = Status.A")
    renamed = 'renamed={"A": "B"}'
    await deploy(status("B = 1; A = 2", declared=renamed), "run", "self.status = Status.A", key="b")
    last = status("B = 1; A = 2; C = 3", declared=renamed)
    assert [(await deploy(last, "get", "status", key=key)).name for key in "ab"] == ["B", "A"]


async def test_the_line_in_the_error_keeps_the_other_arguments(deploy, refusal):
    given = 'name="Sack", aliases=["Bag"], version=3, renamed={"o": "n"}'
    await deploy(
        [line("q: int = 0", 'name="Row"'), sack("n: Line = Line(); a: int = 0", given)], "put", a=1
    )
    text = await refusal(
        line("r: int = 0", 'name="Row"'), sack("n: Line = Line(); b: int = 0", given)
    )
    assert f'@ek.persist({given}, removed=["a"])' in text
    assert 'ek.register(Line, name="Row", renamed={"q": "r"})' in text


async def test_a_private_attribute_of_a_model_is_compared_and_can_be_renamed(deploy, refusal):
    def model(member, declared=""):
        source = f"from pydantic import BaseModel\nclass Line(BaseModel):\n    {member}\n"
        return [source, f"ek.register(Line, {declared})", LINES]

    first = model("_balance: int = 0")
    await deploy(first, "run", "self.lines = [Line()]; self.lines[0]._balance = 100")
    assert '{"_balance": "_funds"}' in await refusal(*model("_funds: int = 0"))
    assert "was int, and is now str" in await refusal(*model("_balance: str = ''"))
    for name in ("_funds", "funds"):
        renamed = model(f"{name}: int = 0", f'renamed={{"_balance": "{name}"}}')
        await deploy(renamed, "run", f"self.lines[0].{name} += 1")
    assert (await deploy(first, "get", "lines"))[0]._balance == 102


async def test_a_subclass_of_a_scalar_keeps_its_base(deploy, refusal):
    holder = sack("x: Sku | None = None")
    await deploy(["class Sku(str): ...", holder], "run", "self.x = Sku('1')")
    assert "stored as a subclass of str" in await refusal("class Sku(int): ...", holder)


async def test_a_subclass_that_is_imported_late_is_compared(release, location):
    def import_cat(field, declared=""):
        cat = f"@ek.register({declared})" * bool(declared) + "\n@dataclass\nclass Cat(Animal):"
        return release("from bank import Animal", f"{cat}\n    {field}: int = 0", module="cats").Cat

    cls = release(TYPES, sack("pets: list[Animal] = []")).Sack
    async with ek.open_system(location, classes=[cls]) as system:
        await system.lookup(cls, "a").put(pets=[import_cat("age")(3)])
    cls = release(TYPES, sack("pets: list[Animal] = []")).Sack
    async with ek.open_system(location, classes=[cls]) as system:
        cat = import_cat("years")
        with pytest.raises(ek.SchemaError, match=r'{"age": "years"}'):
            await system.lookup(cls, "a").get("pets")
    cls = release(TYPES, sack("pets: list[Animal] = []")).Sack
    async with ek.open_system(location, classes=[cls]) as system:
        cat = import_cat("years", 'renamed={"age": "years"}')
        assert await system.lookup(cls, "a").get("pets") == [cat(3)]


# Classes of one name.

OPEN = "class Status(enum.Enum):\n    OPEN = 1"


@pytest.fixture
def either(release):
    """The source of a grain whose list takes the `Status` of two modules, the only ones left."""
    loaded = []

    def either(one, other, more=""):
        for module in loaded:
            release(module=module)
        loaded[:] = one, other
        for module in loaded:
            release(OPEN, module=module)
        imports = f"import {one} as one, {other} as other"
        return [imports, more, sack("x: list[one.Status | other.Status] = []")]

    return either


@pytest.mark.parametrize(
    ("modules", "more"),
    [
        (["orders", "helpdesk"], ""),
        (["orders", "helpdesk"], "ek.register(one.Status, name='Status')"),
        (["shop_orders", "shop_tickets"], ""),
    ],
)
async def test_namesakes_in_one_union_may_move(deploy, either, modules, more):
    await deploy(either("orders", "tickets"), "run", "self.x = [one.Status(1), other.Status(1)]")
    found = await deploy(either(*modules, more), "get", "x")
    assert [type(value).__module__ for value in found] == modules


async def test_a_class_has_not_moved_while_its_module_defines_it(
    deploy, refusal, release, tmp_path_factory, monkeypatch
):
    source = tmp_path_factory.mktemp("code") / "orders.py"
    source.write_text(OPEN)
    monkeypatch.syspath_prepend(source.parent)
    for module in ("orders", "tickets"):
        release(OPEN, module=module)
    holder = sack("x: Status | None = None")
    await deploy(["from orders import Status", holder], "run", "self.x = Status.OPEN")
    with monkeypatch.context() as patch:
        patch.delitem(sys.modules, "orders")
        assert "was orders.Status" in await refusal("from tickets import Status", holder)
        source.write_text("")
        moved = await deploy(["from tickets import Status", holder], "get", "x")
    assert type(moved).__module__ == "tickets"


async def test_a_new_field_with_no_default_is_warned_of(deploy, caplog):
    await deploy([line("a: int"), LINES], "run", "self.lines = [Line(5)]")
    await deploy([line("a: int; b: int"), LINES], "run", "", key="b")
    assert "Line.b is new and has no default" in caplog.text


# Renamed classes.


async def test_a_class_that_looks_renamed_is_refused_until_it_says_which(
    deploy, refusal, release, location
):
    await deploy(sack("coins: int = 0"), "put", coins=5)
    text = await refusal(sack("coins: int = 0", called="Wallet"), called="Wallet")
    assert '@ek.persist(aliases=["Sack"])' in text and '@ek.persist(name="Wallet")' in text
    for persist, coins in (('name="Wallet"', 0), ('aliases=["Sack"]', 5)):
        cls = release(sack("coins: int = 0", persist, called="Wallet")).Wallet
        assert await call(location, cls, "get", "coins") == coins
    assert '{"coins": "cash"}' in await refusal(sack("cash: int = 0"))  # under its old name


async def test_a_class_that_is_renamed_and_changed_is_warned_of(deploy, release, location, caplog):
    await deploy(sack("coins: int = 0"), "put", coins=5)
    cls = release(sack("cash: int = 0; note: str = ''", called="Wallet")).Wallet
    assert await call(location, cls, "get", "cash") == 0
    assert 'aliases=["Sack"]' in caplog.text


async def test_a_new_class_beside_its_like_is_accepted(deploy, release, location, caplog):
    await deploy(sack("coins: int = 0"), "put", coins=5)
    both = release(sack("coins: int = 0"), sack("coins: int = 0", called="Wallet"))
    assert await call(location, both.Wallet, "get", "coins") == 0
    assert "Sack" not in caplog.text


async def test_a_class_that_looks_renamed_from_another_module_is_warned_of(
    deploy, release, location, caplog
):
    await deploy(sack("coins: int = 0"), "put", coins=5)
    release()
    cls = release(sack("coins: int = 0", called="Wallet"), module="shop").Wallet
    assert await call(location, cls, "get", "coins") == 0
    assert 'aliases=["Sack"]' in caplog.text


# When the comparison is made.


async def test_a_class_that_has_stored_nothing_may_change_freely(deploy, refusal):
    for name in "abc":
        assert await deploy(sack(f"{name}: int = 0"), "get", name) == 0
    await deploy(sack("a: str = ''"), "put", a="kept")
    assert '{"a": "b"}' in await refusal(sack("b: str = ''"))


async def test_no_class_is_taken_up_if_one_is_refused(deploy, release, location):
    await deploy(sack("a: int = 0"), "put", a=1)
    both = release(sack("n: int = 0", 'aliases=["Old"]', called="First"), sack("b: int = 0"))
    before = await contents(location)
    with pytest.raises(ek.SchemaError):
        async with ek.open_system(location, classes=[both.First, both.Sack]):
            pass
    assert await contents(location) == before


@pytest.mark.parametrize("classes", [None, []])
async def test_a_first_use_is_refused_by_any_way_of_sending(deploy, release, location, classes):
    await deploy(sack("a: int = 0"), "put", a=1)
    cls, before = release(sack("b: int = 0")).Sack, await contents(location)
    async with ek.open_system(location, classes=classes) as system:
        ref = system.lookup(cls, "a")
        asks = [lambda: ref.put(b=2), lambda: system.lookup(cls, 7).put(b=2)] * (classes is None)
        for send in (lambda: ek.tell(ref.put, b=2), lambda: ek.tell_after(1, ref.put), *asks):
            with pytest.raises(ek.SchemaError, match=r'{"a": "b"}'):
                await send()
    assert await contents(location) == before


async def test_a_client_is_told_why_the_host_refuses_the_class(release, tmp_path):
    await call(tmp_path, release(sack("a: int = 0")).Sack, "put", a=1)
    cls = release(sack("b: int = 0")).Sack
    async with ek.open_system(tmp_path), ek.connect(tmp_path) as client:
        ref = client.lookup(cls, "a")
        for send in (lambda: ref.put(b=2), lambda: ek.tell(ref.put, b=2)):
            with pytest.raises(ek.SchemaError, match=r'{"a": "b"}'):
                await send()


async def test_stored_mail_waits_for_code_that_fits(release, location):
    first = release(sack("a: int = 0")).Sack
    async with ek.open_system(location, classes=[]) as system:
        await ek.tell(system.lookup(first, "a").run, "self.a += 1")
    second, before = release(sack("b: int = 0")).Sack, await contents(location)
    async with ek.open_system(location) as system:
        with pytest.raises(ek.SchemaError):
            await system.lookup(second, "a").get("b")
    assert await contents(location) == before
    third = release(sack("a: int = 0")).Sack
    async with ek.open_system(location, classes=[third]) as system:
        await settle(system)
        assert await system.lookup(third, "a").get("a") == 1


async def test_a_reload_is_refused_or_carries_renamed_fields_over(release, location):
    first = release(sack("a: int = 0; t: ek.Table = ek.Table()")).Sack
    second = "b: int = 0; u: ek.Table = ek.Table()"
    async with ek.open_system(location, classes=[first]) as system:
        ref = system.lookup(first, "a")
        await ref.put(a=1, t={1: 1})
        with pytest.raises(ek.SchemaError, match=r'{"a": "b", "t": "u"}'):
            await system.reload(release(sack(second)).Sack)
        assert await ref.get("a") == 1
        await system.reload(release(sack(second, 'renamed={"a": "b", "t": "u"}')).Sack)
        await ref.run("self.b += 1; self.u[2] = 2")
    assert [await call(location, first, "get", name) for name in "at"] == [2, {1: 1, 2: 2}]


async def test_a_turn_of_the_old_code_commits_under_the_stored_names_after_a_reload(release):
    wait = "async def wait(self):\n    await GO.wait()\n    self.a = 3"
    first = release("import trio; GO = trio.Event()", sack(f"a: int = 0; b: int = 0\n{wait}"))
    swapped = release(sack("a: int = 0; b: int = 0", 'renamed={"a": "b", "b": "a"}')).Sack
    async with ek.open_system(":memory:") as system, trio.open_nursery() as nursery:
        ref = system.lookup(first.Sack, "a")
        await ref.put(a=1, b=2)
        nursery.start_soon(ref.wait)
        await trio.testing.wait_all_tasks_blocked()
        await system.reload(swapped)
        first.GO.set()
        for _ in range(2):
            assert [await ref.get(name) for name in "ab"] == [2, 3]
            await system.passivate_idle(trio.current_time() + 10**6)


async def test_a_reload_is_compared_for_every_class_that_shares_a_value_class(release, location):
    def both(field):
        return release(line(field), LINES, sack("lines: list[Line] = []", called="Idle"))

    first = both("qty: int = 1")
    async with ek.open_system(location, classes=[first.Sack, first.Idle]) as system:
        await system.lookup(first.Sack, "a").put(lines=[first.Line(5)])
        with pytest.raises(ek.SchemaError, match=r'{"qty": "quantity"}'):
            await system.reload(both("quantity: int = 1").Idle)


async def test_a_reload_of_an_actor_is_compared_for_the_grains_that_share_its_values(release):
    clerk = "@ek.actor\nclass Clerk:\n    async def take(self, line: Line): ..."
    first = release(line("qty: int = 1"), LINES, clerk)
    async with ek.open_system(":memory:") as system:
        await system.spawn(first.Clerk)
        await system.lookup(first.Sack, "a").put(lines=[first.Line(5)])
        with pytest.raises(ek.SchemaError, match=r'{"qty": "quantity"}'):
            await system.reload(release(line("quantity: int = 1"), clerk).Clerk)
        assert (await system.lookup(first.Sack, "a").get("lines"))[0].qty == 5


async def test_a_class_that_is_defined_again_is_compared_at_its_first_use(release, location):
    async with ek.open_system(location) as system:
        await system.lookup(release(sack("a: int = 0")).Sack, "a").put(a=1)
        refused = system.lookup(release(sack("b: int = 0")).Sack, "a")
        for _ in range(2):
            with pytest.raises(ek.SchemaError, match=r'{"a": "b"}'):
                await refused.get("b")
        mended = release(sack("b: int = 0", 'renamed={"a": "b"}')).Sack
        assert await system.lookup(mended, "a").get("b") == 1
