"""A store from before there were shapes takes those of the first code that opens it."""

import pytest
from releases import call, sack

import einkorn as ek
from einkorn.store import Change, MemoryBackend, open_backend

RENAMED = 'renamed={"balance": "funds"}'


@pytest.fixture
async def funded(location, release):
    """Holds a grain with `balance`, and a `Line` with `qty`, and no shape."""
    first, scratch = release(*program("balance", "qty")), MemoryBackend()
    await call(scratch, first.Sack, "put", balance=100, line=first.Line(5), key=1)
    slots = (await scratch.load("Sack", 1)).slots
    backend = await open_backend(location, "host")
    await backend.commit([Change("Sack", 1, version=1, slots=slots)])
    await backend.aclose()

    async def deploy(sources, *args, **kwargs):
        return await call(location, release(*sources).Sack, *args, key=1, **kwargs)

    return deploy


def program(field, line_field, persist=""):
    line = f"@dataclass\nclass Line:\n    {line_field}: int = 0\n"
    return line, sack(f"{field}: int = 0; line: Line | None = None", persist)


async def test_the_same_code_opens_quietly_and_binds_the_next(funded, caplog):
    assert await funded(program("balance", "qty"), "get", "balance") == 100
    assert not caplog.text
    with pytest.raises(ek.SchemaError, match=RENAMED):
        await funded(program("funds", "qty"), "get", "funds")


async def test_an_imported_class_gets_its_shape_without_being_called(funded, release, location):
    release(*program("balance", "qty"))
    async with ek.open_system(location):
        pass
    with pytest.raises(ek.SchemaError, match=RENAMED):
        await funded(program("funds", "qty"), "get", "funds")


async def test_a_declared_rename_is_followed(funded, caplog):
    assert await funded(program("funds", "qty", RENAMED), "get", "funds") == 100
    assert not caplog.text


@pytest.mark.parametrize(
    ("field", "persist"), [("funds", RENAMED), ("balance", "")], ids=["declared", "undone"]
)
async def test_a_likely_rename_is_warned_of_and_can_be_mended(funded, caplog, field, persist):
    assert await funded(program("funds", "qty"), "get", "funds") == 0
    assert f"@ek.persist({RENAMED})" in caplog.text
    assert await funded(program(field, "qty", persist), "get", field) == 100


async def test_mending_it_late_does_not_hide_what_has_been_stored_since(funded):
    await funded(program("funds", "qty"), "put", funds=1)
    with pytest.raises(ek.SchemaError, match=r'removed=\["funds"\]'):
        await funded(program("funds", "qty", RENAMED), "get", "funds")


async def test_a_likely_rename_in_a_value_class_is_warned_of_and_can_be_mended(funded, caplog):
    await funded(program("balance", "quantity"), "run", "")
    declaration = 'ek.register(Line, renamed={"qty": "quantity"})'
    assert declaration in caplog.text
    line, grain = program("balance", "quantity")
    assert (await funded([line, declaration, grain], "get", "line")).quantity == 5


async def test_a_class_that_looks_renamed_is_warned_of(funded, release, location, caplog):
    cls = release(sack("balance: int = 0; line: Any = None", called="Wallet")).Wallet
    assert await call(location, cls, "get", "balance") == 0
    assert 'aliases=["Sack"]' in caplog.text
