"""The fields of a value class are renamed, by `ek.register` or by pydantic's aliases."""

from dataclasses import make_dataclass

import pytest
from deploying import Deployer, call

import einkorn as ek

CART = """
@ek.grain
{persist}
class Cart(Fields):
    lines: list[Line] = []

    async def add(self, line: Line) -> Line:
        self.lines.append(line)
        return line
"""


@pytest.fixture
def release(monkeypatch):
    deploy = Deployer(monkeypatch)
    return lambda line, persist="": deploy(shop=line + CART.format(persist=persist)).shop


def record(fields, declared=""):
    body = "".join(f"    {name}: int = 0\n" for name in fields.split())
    return f"@ek.register({declared})\n@dataclass\nclass Line:\n{body}"


def model(*fields):
    return "class Line(pydantic.BaseModel):\n" + "".join(f"    {field}\n" for field in fields)


async def test_a_field_follows_a_chain_of_renames_and_back(location, release):
    first = record("qty")
    second = record("quantity", 'renamed={"qty": "quantity"}')
    third = record("count", 'renamed={"qty": "quantity", "quantity": "count"}')
    for number, source in enumerate([first, second, third, second, first, third], 1):
        shop = release(source)
        await call(location, shop.Cart, "add", shop.Line(number))
        lines = await call(location, shop.Cart, "get", "lines")
        assert lines == [shop.Line(n) for n in range(1, number + 1)]


async def test_two_fields_swap_their_names(location, release):
    old = release(record("a b"))
    await call(location, old.Cart, "add", old.Line(a=1, b=2))
    new = release(record("a b", 'renamed={"a": "b", "b": "a"}'))
    await call(location, new.Cart, "add", new.Line(b=3, a=4))
    assert await call(location, new.Cart, "get", "lines") == [new.Line(2, 1), new.Line(4, 3)]
    assert await call(location, old.Cart, "get", "lines") == [old.Line(1, 2), old.Line(3, 4)]


async def test_a_stored_reply_follows_a_rename(location, release):
    async def add(shop):
        async with ek.open_system(location, classes=[shop.Cart]) as system:
            cart = system.lookup(shop.Cart, "a")
            reply = await ek.options(cart, idempotency_key="k").add(shop.Line(5))
            assert [reply] == await cart.get("lines") == [shop.Line(5)]

    await add(release(record("qty")))
    await add(release(record("quantity", 'renamed={"qty": "quantity"}')))


@pytest.mark.parametrize(
    "alias",
    [
        'alias="qty"',
        'validation_alias=pydantic.AliasChoices("quantity", pydantic.AliasPath("qty"))',
    ],
)
async def test_an_alias_is_a_rename_in_both_directions(location, release, alias):
    old = release(model("qty: int = 1", "note: str = ''"))
    await call(location, old.Cart, "add", old.Line(qty=5))
    new = release(model(f"quantity: int = pydantic.Field(1, {alias})", "note: str = ''"))
    await call(location, new.Cart, "add", new.Line(qty=6))
    lines = await call(location, new.Cart, "get", "lines")
    assert [line.model_dump(exclude_unset=True) for line in lines] == [
        {"quantity": n} for n in (5, 6)
    ]
    lines = await call(location, old.Cart, "get", "lines")
    assert [line.model_dump(exclude_unset=True) for line in lines] == [{"qty": 5}, {"qty": 6}]


async def test_a_model_may_gain_and_lose_generated_aliases(location, release):
    plain = model("unit_price: int = 0")
    camel = "from pydantic.alias_generators import to_camel\n" + model(
        "model_config = {'alias_generator': to_camel, 'populate_by_name': True}",
        "unit_price: int = 0",
    )
    for number, source in enumerate([camel, plain, camel], 1):
        shop = release(source)
        await call(location, shop.Cart, "add", shop.Line(unit_price=number))
        lines = await call(location, shop.Cart, "get", "lines")
        assert [line.unit_price for line in lines] == list(range(1, number + 1))


async def test_a_subclass_inherits_a_rename(location, release):
    heir = "@dataclass\nclass Gift(Line):\n    pass\n"
    old = release(record("qty") + heir)
    await call(location, old.Cart, "add", old.Gift(5))
    new = release(record("quantity", 'renamed={"qty": "quantity"}') + heir)
    assert await call(location, new.Cart, "get", "lines") == [new.Gift(5)]


async def test_an_enum_member_is_renamed(location, release):
    old = release("class Line(enum.Enum):\n    OPEN = 1\n")
    await call(location, old.Cart, "add", old.Line.OPEN)
    new = release('@ek.register(renamed={"OPEN": "NEW"})\nclass Line(enum.Enum):\n    NEW = 1\n')
    await call(location, new.Cart, "add", new.Line.NEW)
    assert await call(location, new.Cart, "get", "lines") == [new.Line.NEW] * 2
    assert await call(location, old.Cart, "get", "lines") == [old.Line.OPEN] * 2


MIGRATE = """
def migrate(version, fields):
    return {{"lines": [{line} for line in fields["lines"]]}}
"""


@pytest.mark.parametrize(
    ("first", "second", "line"),
    [
        (record("euros"), record("cents", 'removed=["euros"]'), "Line(line.euros * 100)"),
        (
            model("euros: int = 0"),
            '@ek.register(removed=["euros"])\n' + model("cents: int = 0"),
            "line.model_copy(update={'cents': line.euros * 100})",
        ),
    ],
    ids=["dataclass", "model"],
)
async def test_migrate_reads_a_field_that_the_class_has_lost(
    location, release, first, second, line
):
    old = release(first)
    await call(location, old.Cart, "add", old.Line(euros=5))
    new = release(second + MIGRATE.format(line=line), "@ek.persist(version=2, migrate=migrate)")
    [migrated] = await call(location, new.Cart, "get", "lines")
    assert vars(migrated) == {"cents": 500}


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"renamed": ["a"]}, "renamed= must be a dict"),
        ({"renamed": {"n": "qty"}}, "'qty' as the new name of 'n', and that is no field"),
        ({"removed": "old"}, "removed= must be a list"),
        ({"removed": ["n"]}, "'n', which is still a field"),
        ({"retyped": ["m"]}, "'m', which is no field"),
        ({"removed": ["m"], "encode": str, "decode": str}, "encode= stores none"),
    ],
)
def test_a_declaration_that_does_not_fit_the_class_is_refused(options, problem):
    with pytest.raises(ek.DeclarationError, match=f"registering Misfit: .*{problem}"):
        ek.register(**options)(make_dataclass("Misfit", ["n"]))
