"""The data behind the views of grains and workflows."""

from contextlib import suppress
from decimal import Decimal
from urllib.parse import urlencode

import pytest
from pydantic import SecretStr
from sites import Site
from storefront import Strongbox, WebOrder, open_for_business

import einkorn as ek
from einkorn.dashboard import _commands, _crashes
from einkorn.dashboard.data import _find, _workflows
from einkorn.grains.data.queries import _search


async def ask(site, view, cls=None, **asked):
    return await site.view(f"{view}?{urlencode(asked | {'class': cls or ''})}")


async def pages(site, view, cls, rows, **asked):
    """Follows `next` to the end, and gives each page's rows."""
    found = [(data := await ask(site, view, cls, **asked))[rows]]
    while data["next"]:
        found.append((data := await ask(site, view, cls, **asked | data["next"]))[rows])
    return found


async def keys(site, cls, **asked):
    return [
        row["key"] for page in await pages(site, "grains", cls, "rows", **asked) for row in page
    ]


async def run_of(site, run):
    return await ask(site, "workflow", run["class"], grain=run["grain"], id=run["id"])


async def test_a_grain_is_shown_with_all_that_is_stored_of_it(location):
    async with ek.open_system(location) as system:
        await open_for_business(system, "first")
        site = Site.of(system)
        grain = await ask(site, "grain", "WebOrder", key="first")
        assert {field["name"]: field["lines"] for field in grain["fields"]} == {
            "status": ["Status.PAID"],
            "total": ["120.50"],
            "address": ['Address(city="Lisbon")'],
            "note": ['"first"'],
            "lines": ['"flour": 2'],
        }
        paid, placed = grain["history"]["rows"]
        change = {"field": "status", "old": ["Status.OPEN"], "new": ["Status.PAID"]}
        assert (paid["method"], paid["changes"]) == ("pay", [change])
        assert {"field": "lines", "old": [], "new": ['"flour": 2']} in placed["changes"]
        assert grain["logs"][0]["entries"] == [[1, '"paid"'], [0, '"placed first"']]
        assert [(row["kind"], row["method"]) for row in grain["mail"]["rows"]] == [
            ("reminder", "remind")
        ]
        assert [row["method"] for row in grain["latest"]] == ["jam"]

        [waiting] = grain["workflows"]["runs"]
        assert (waiting["state"], waiting["waits_for"]) == ("waiting", ["approval"])
        assert [
            (s["name"], s["status"], s.get("result"))
            for s in (await run_of(site, waiting))["steps"]
        ] == [
            ("weigh", "done", '"2 kg"'),
            ("Strongbox/main.reveal", "done", _workflows._HIDDEN),
            ("book", "done", "None"),
            ("approval", "waiting", None),
        ]
        [parked] = (await ask(site, "workflows", state="parked"))["runs"]
        assert (await run_of(site, parked))["steps"][-1]["error"].endswith("the carrier is away")
        [message] = (await site.view("parked"))["parked"]
        cause = (await site.view(f"tombstones/{message['tombstone']}"))["tombstone"]
        assert cause["error_type"] == "ConnectionError"

        await system.lookup(WebOrder, "first").place(Decimal(1), "approved")
        await ek.testing.settle(system)
        assert (await run_of(site, waiting))["run"]["state"] == "done"
        assert await keys(site, "WebOrder", key=2**63 - 1) == [str(2**63 - 1)]
        assert await keys(site, "WebOrder", where="total__gt=2", order="-total") == [
            *(str(2**63 - 1), "unlucky")
        ]


@pytest.mark.parametrize(
    "levels",
    [
        {},
        {"state": "redacted", "current_message": "full"},
        {"current_message": "none", "mailbox": "none"},
    ],
    ids=str,
)
async def test_what_is_hidden_is_not_shown_searched_or_sorted_by(system, site, levels):
    @ek.grain
    @ek.observe(**levels)
    @ek.history()
    class Daybook:
        word: str | None = None
        pages: ek.Log[str] = ek.Log()

        async def write(self, word: str) -> None:
            self.word = word
            self.pages.append(word)
            await ek.tell_after(3600, ek.ref(self).write, word)
            await ek.start_task(self._muse, word)

        @ek.workflow
        async def _muse(self, word: str) -> None:
            await ek.step("ponder", str, word)
            with suppress(ek.Refusal):
                await ek.step("object", refuse, word)
            await ek.sleep(3600)

    def refuse(word):
        raise ek.Refusal(word)

    await system.lookup(Daybook, "a").write("the-secret")
    await ek.testing.settle(system)
    [run] = (runs := await ask(site, "workflows"))["runs"]
    grain = await ask(site, "grain", "Daybook", key="a")
    seen = str([runs, await run_of(site, run), grain, await ask(site, "grains", "Daybook")])
    assert "secret" not in seen
    assert not {"history", "logs"} & {*grain}
    assert 'state="full"' in grain["hidden"]["line"]
    assert ("str | None" in seen) == ("state" in levels)
    assert {name in seen for name in ("write", "_muse", "ponder")} == {"mailbox" not in levels}
    guesses = [{"where": w} for w in ("word=the-secret", "word=no", "nil=1")] + [{"order": "word"}]
    answers = [await ask(site, "grains", "Daybook", **guess) for guess in guesses]
    assert {(data["mistake"], len(data["rows"])) for data in answers} == {
        ("The fields of Daybook are hidden, so only its keys can be searched.", 0)
    }


async def test_an_open_class_does_not_show_a_secret_or_what_it_has_read_of_a_closed_one(
    system, site
):
    @ek.grain
    @ek.observe(state="full", current_message="full")
    @ek.history()
    class Spy:
        token: SecretStr | None = None
        _notes: ek.Log[str] = ek.Log()

        async def begin(self) -> None:
            self.token = SecretStr("a-secret")
            self._notes.append("a-secret")
            await ek.start_task(self._snoop)

        @ek.workflow
        async def _snoop(self) -> None:
            await ek.lookup(Strongbox, "main").openings.last(1)
            await ek.find(Strongbox).list()
            await ek.sleep(3600)

    await system.lookup(Strongbox, "main").set("the-secret")
    await system.lookup(Spy, 1).begin()
    await ek.testing.settle(system)
    grain = await ask(site, "grain", "Spy", key=1)
    run = await run_of(site, grain["workflows"]["runs"][0])
    assert [step.get("result") for step in run["steps"]] == [
        _workflows._HIDDEN,
        _workflows._HIDDEN,
        None,
    ]
    assert "-secret" not in str([grain, run, await ask(site, "grains", "Spy")])
    for guess in (
        {"where": "token=a-secret"},
        {"where": "token__startswith=a"},
        {"order": "token"},
    ):
        assert (await ask(site, "grains", "Spy", **guess))["mistake"]


async def test_a_search_reads_a_bounded_stretch_and_its_pages_miss_nothing(
    system, site, monkeypatch
):
    monkeypatch.setattr(_find, "ROWS", 3)
    monkeypatch.setattr(_find, "MOST_READ", 8)
    monkeypatch.setattr(_search, "_STEP_ROWS", 4)
    for number in range(20):
        await system.lookup(WebOrder, number).place(Decimal(number))
    for number in range(2, 7):
        await system.lookup(WebOrder, number).pay()
    await ek.testing.settle(system)
    assert await keys(site, "WebOrder") == [*map(str, range(20))]
    assert await keys(site, "WebOrder", where="total__gt=4") == [*map(str, range(5, 20))]
    rare = await pages(site, "grains", "WebOrder", "rows", where="total=19")
    assert [*map(len, rare)] == [0, 0, 1]
    assert await keys(site, "WebOrder", where="status=paid", order="-total") == [*"65432"]
    assert "@ek.index" in (await ask(site, "grains", "WebOrder", order="total"))["mistake"]

    monkeypatch.setattr(_workflows, "RUNS", 2)
    monkeypatch.setattr(_workflows, "MOST_READ", 3)
    monkeypatch.setattr(_workflows, "STEPS", 3)
    runs = await pages(site, "workflows", None, "runs", state="waiting")
    assert len({run["id"] for page in runs for run in page}) == 5 == sum(map(len, runs))
    assert await pages(site, "workflows", None, "runs", state="parked") == [[], []]
    place = {"grain": runs[0][0]["grain"], "id": runs[0][0]["id"]}
    assert [*map(len, await pages(site, "workflow", "WebOrder", "steps", **place))] == [3, 1]


async def test_history_logs_and_crashes_come_in_pages_and_a_large_value_as_its_size(
    system, site, monkeypatch
):
    monkeypatch.setattr(_crashes, "SEARCHED", 1)
    order = system.lookup(WebOrder, 1)
    for number in range(25):
        await order.place(Decimal(number), "x" * 5000 * (number == 24))
        with suppress(ValueError):
            await system.lookup(WebOrder, f"k{number}").jam()
    latest = await ask(site, "grain", "WebOrder", key=1)
    assert latest["fields"][3]["lines"] == ["<5,003 bytes>"]
    places = {"before": latest["history"]["before"], "log.events": latest["logs"][0]["before"]}
    earlier = await ask(site, "grain", "WebOrder", key=1, **places)
    numbers = [row["number"] for page in (latest, earlier) for row in page["history"]["rows"]]
    offsets = [offset for page in (latest, earlier) for offset, _ in page["logs"][0]["entries"]]
    assert numbers[::-1] == [offset + 1 for offset in offsets[::-1]] == [*range(1, 26)]
    assert earlier["history"]["before"] is earlier["logs"][0]["before"] is None
    found = await pages(site, "tombstones", None, "latest", q="order/k0")
    assert [*map(len, found)] == [0, 1, 0]

    await order.place(Decimal(1), "x" * 2**17)
    grain = await ask(site, "grain", "WebOrder", key=1)
    large = grain["history"]["rows"][0]
    assert (large["too_large"], large["deleted"], grain["still"]) == (True, False, True)


async def test_looking_stores_nothing_and_shows_a_grain_as_its_migration_would_leave_it(tmp_path):
    def release(*decorators, **fields):
        async def touch(self):
            self.cents = 250

        cls = type(
            "Moneybag",
            (),
            {"__annotations__": dict.fromkeys(fields, int), "touch": touch, **fields},
        )
        for decorate in (*decorators, ek.observe(state="full"), ek.grain):
            cls = decorate(cls)
        return cls

    async with ek.open_system(tmp_path) as system:
        await system.lookup(release(cents=0), 1).touch()
    to_euros = ek.persist(version=2, migrate=lambda _, old: {"euros": old["cents"] // 100})
    newer = release(to_euros, euros=0)
    async with ek.open_system(tmp_path) as system:
        site, shapes = Site.of(system), await system._node.backend.shapes()
        assert await keys(site, newer.__name__, where="euros=2") == ["1"]
        assert (await ask(site, "grain", "Moneybag", key=1))["fields"][0]["lines"] == ["2"]
        assert await system._node.backend.shapes() == shapes
        assert (system.statistics().commits, system.statistics().active_grains) == (0, 0)


async def test_a_wrong_address_gets_words(system, site):
    await system.lookup(WebOrder, 1).place(Decimal(1))
    for query in [
        *(
            "grain?class=Nobody&key=1",
            "grain?class=WebOrder",
            "grain?class=WebOrder&key=1&before=x",
        ),
        *("grain?class=%00&key=%00", "workflow?class=WebOrder", "workflows?state=x"),
        *(
            "workflows?after=zz",
            "tombstones?before=-1",
            "workflow?class=WebOrder&grain=1&from=-1&id=x",
        ),
        *(
            f"grains?class=WebOrder&{asked}"
            for asked in ("where='", "order=lines", "key=1&where=total=1")
        ),
        *(f"grains?class=WebOrder&where=total=1&{asked}" for asked in ("after=z", "after_id=x")),
    ]:
        data = (await site.get(f"api/{query}")).json()
        assert data.get("error") or data.get("mistake") or data.get("run", 0) is None, query


@pytest.mark.parametrize(
    ("url", "is_shown"),
    [
        ("postgresql://shop@db:5432/shop", True),
        ("postgresql://shop:hunter2@db/shop", False),
        ("postgresql://shop:hun?ter2@db/shop", False),
        ("postgresql://db/shop?sslpass%77ord=hunter2", False),
    ],
)
def test_a_command_names_a_database_only_if_its_url_has_no_password(url, is_shown):
    class Database:
        folder, fenced = None, True

    command = _commands.Commands(Database, _commands.Launch(store=url)).retry(1)
    assert command.endswith(url if is_shown else '"$EINKORN_STORE"')
