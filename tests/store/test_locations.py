"""A database's address that is not quite a URL never becomes a folder, or shows its password."""

import os
from pathlib import Path

import pytest
import trio
from click.testing import CliRunner

import einkorn as ek
from einkorn.cli._main import einkorn
from einkorn.store import GrainStore, backup, copy_store, verify

# Its host is a folder that does not exist, so that even a missed mistake would reach no server.
URL = "postgresql://app:hunter2@%2Fnonexistent/shop"
MISTAKES = [
    ("host=/nonexistent user=app password=hunter2 dbname=shop", "keyword string"),
    ("dbname = shop", "keyword string"),
    ("application_name=shop password='hunter2'", "keyword string"),
    ("Host=db;Username=app;Password=hunter2", "keyword string"),
    (f'"{URL}"', "in quotes"),
    (f"'{URL}'\n", "in quotes"),
    (f'"{URL}', "in quotes"),
    ("'data'", "in quotes"),
    ("$DATABASE_URL", "nothing has expanded"),
    ("${DATABASE_URL}", "nothing has expanded"),
    ("$(DATABASE_URL)", "nothing has expanded"),
    ("%DATABASE_URL%", "nothing has expanded"),
    ("{{ database_url }}", "nothing has expanded"),
    (f"DATABASE_URL={URL}", "variable's name"),
    (f'export store="{URL}"', "variable's name"),
    ("EINKORN_STORE=data", "variable's name"),
    (f"jdbc:{URL}", "JDBC"),
    (URL.replace("://", "+asyncpg://"), "names a driver"),
    (URL.replace("://", ":/"), "both slashes"),
    (URL.replace("://", "//"), "the colon"),
    (f"\N{ZERO WIDTH NO-BREAK SPACE}{URL}", "after other text"),
    (f"./{URL}", "after other text"),
    ("app:hunter2@db/shop", "no scheme"),
    ("db.invalid:5432/shop", "no scheme"),
    (" data", "white space"),
    ("data\r", "line break"),
    (":memory:\n", "line break"),
    ("~no-such-user-of-einkorn/data", "nobody's home"),
]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    (here := tmp_path / "here").mkdir()
    monkeypatch.chdir(here)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    return here


async def enter(opener, location, **options):
    async with opener(location, **options):
        pass


@pytest.mark.parametrize(("location", "words"), MISTAKES, ids=range(len(MISTAKES)))
def test_a_mistake_is_named_wherever_a_location_is_taken(location, words, filled, here):
    for use in (
        lambda: trio.run(enter, ek.open_system, location),
        lambda: trio.run(enter, ek.connect, location),
        lambda: trio.run(enter, GrainStore.open, location),
        lambda: trio.run(copy_store, location, "copy", None),
        lambda: trio.run(copy_store, str(filled), location, None),
        lambda: verify(location),
        lambda: backup(location, "backup"),
        lambda: backup(filled, location),
    ):
        with pytest.raises(ek.StoreError, match=words) as raised:
            use()
        assert "hunter2" not in str(raised.value)
    for arguments, variables in (
        (["tombstones", "list"], {"EINKORN_STORE": location}),
        (["store", "backup", location, "--store", str(filled)], {}),
    ):
        done = CliRunner().invoke(einkorn, arguments, env=variables, catch_exceptions=False)
        assert done.exit_code == 1 and words in done.output and "hunter2" not in done.output
    assert not os.listdir(here)


@pytest.mark.parametrize("option", [{"dead_after": 3}, {"listen": "127.0.0.1:0"}])
async def test_the_mistake_is_named_before_a_cluster_s_options_are_refused(option):
    with pytest.raises(ek.StoreError, match="in quotes"):
        await enter(ek.open_system, f'"{URL}"', **option)


@pytest.mark.parametrize("location", [URL, "user=app password=hunter2"])
async def test_an_address_that_was_made_an_absolute_path_is_refused(location, here):
    with pytest.raises(ek.StoreError) as raised:
        await enter(ek.open_system, here / location)
    assert "hunter2" not in str(raised.value) and not os.listdir(here)


def test_a_keyword_string_that_the_shell_has_split_is_not_shown():
    words = ["store", "copy", "--store", "data", "host=db", "user=app", "password=hunter2"]
    done = CliRunner().invoke(einkorn, words, catch_exceptions=False)
    assert done.exit_code == 2 and "user=app" in done.output and "hunter2" not in done.output


@pytest.mark.parametrize(
    "name",
    ["my data", "tenant=acme/data", "ann@example.org", "2026-01-01T10:30", "postgres/data", "./$x"],
)
async def test_an_unusual_name_is_still_a_folder(name):
    await enter(GrainStore.open, name)
    assert Path(name, "data.mdb").exists()


async def test_a_tilde_is_the_home_folder(tmp_path, here):
    async with ek.open_system(Path("~/data")):
        await enter(ek.connect, "~/data")
    backup("~/data", "~/backup")
    assert verify(tmp_path / "home" / "backup").ok and not os.listdir(here)


async def test_a_store_in_a_folder_named_tilde_is_not_passed_over(tmp_path, here):
    await enter(GrainStore.open, here / "~" / "data")
    with pytest.raises(ek.StoreError, match="move that store"):
        await enter(ek.open_system, "~/data")
    assert not (tmp_path / "home").exists()
