import shutil

import outlet
import pytest
import trio
from releases import releasing, sack

import einkorn as ek


@pytest.fixture(scope="session")
def outlet_store(tmp_path_factory):
    trio.run(outlet.fill, store := tmp_path_factory.mktemp("outlet") / "data")
    return store


@pytest.fixture(autouse=True)
def store(outlet_store, tmp_path, monkeypatch):
    """A copy of the outlet's store, named by EINKORN_STORE, in the working folder."""
    monkeypatch.chdir(tmp_path)
    for name in ("FORCE_COLOR", "NO_COLOR", "TTY_COMPATIBLE", "COLUMNS", "EINKORN_TLS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("EINKORN_STORE", "data")
    return shutil.copytree(outlet_store, tmp_path / "data")


@pytest.fixture
def release():
    """Runs source as the next release of the module `bank`, which `--app bank` then finds."""
    with releasing() as release:

        def with_a_file(*sources):
            module = release(*sources)
            module.__file__ = "bank.py"
            return module

        yield with_a_file


@pytest.fixture
def put():
    """`put(cls, {key: fields})` stores grains, with no node left running."""

    async def put(cls, grains, store):
        async with ek.open_system(store, classes=[cls]) as system, trio.open_nursery() as nursery:
            for key, fields in grains.items():
                nursery.start_soon(lambda k=key, f=fields: system.lookup(cls, k).put(**f))

    return lambda cls, grains, store="data": trio.run(put, cls, grains, store)


@pytest.fixture
def half_migrated(release, put):
    """Sack/old is of version 1, with cents, and Sack/new of version 2."""
    table = "; parts: ek.Table[str, int] = ek.Table()"
    put(release(sack("n: int = 0" + table)).Sack, {"old": {"n": 250, "parts": {"a": 1}}})
    migrate = "lambda _, old: {'n': Decimal(old['n']) / 100, 'parts': old['parts'] | {'b': 2}}"
    new = release(sack("n: Decimal = Decimal(0)" + table, f"version=2, migrate={migrate}"))
    put(new.Sack, {"new": {"n": new.Decimal("1.5")}})
    return new
