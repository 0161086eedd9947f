"""The page, in real Chromium."""

import os
import re
import subprocess
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import chromium
import postgres
import pytest
from playwright.sync_api import expect, sync_playwright
from processes import PATIENCE, Child, run
from proxy import DatabaseProxy

MARKUP = "<img src=x onerror=alert(1)></script><i>\"'&amp;"
HOSTILE = MARKUP + "\u202e\x1b"
SHOWN = MARKUP + r"\u202e\u001b"
PHONE = {"width": 360, "height": 700}
CLIPBOARD = ["clipboard-read", "clipboard-write"]
EMPTY = {
    "Overview": "No tombstones",
    "Activity": "No mail is waiting",
    "Grains": "No grain has stored anything",
    "Workflows": "No workflow is under way",
    "Supervision": "No actors",
    "Tombstones": "No tombstones",
    "Quarantine": "Nothing is quarantined",
    "Parked": "Nothing is parked",
    "Nodes": "This node",
}

expect.set_options(timeout=PATIENCE * 500)


@pytest.fixture(scope="module")
def browser():
    path = chromium.find()
    assert path, "these tests need Chromium: install it, or set CHROMIUM to its path"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=chromium.FLAGS)


def start_node(store, *token):
    return closing(Child(Path(__file__).with_name("scene.py"), store, *token))


@pytest.fixture
def open_page(browser):
    """Opens a dashboard. The page must not fail, alert, or look elsewhere."""
    mishaps = []

    def open_page(url, **options):
        page = stack.enter_context(browser.new_context(**options)).new_page()
        page.on("pageerror", lambda error: mishaps.append(error))
        page.on("dialog", lambda dialog: mishaps.append(dialog) or dialog.dismiss())
        page.on("console", lambda line: "Policy" in line.text and mishaps.append(line.text))
        page.on("request", lambda asked: asked.url.startswith(url) or mishaps.append(asked.url))
        page.goto(url)
        return page

    with ExitStack() as stack:
        yield open_page
    assert mishaps == []


@pytest.fixture
def visit(open_page, tmp_path):
    """Starts a node and opens its page."""

    def visit(*token, store=tmp_path / "the 'store'", **options):
        scene = stack.enter_context(start_node(store, *token))
        return scene, open_page(scene.expect("url"), **options)

    with ExitStack() as stack:
        yield visit


def play(scene, order, *arguments):
    done = len(scene.heard.get(order, ()))
    scene.write([order, *arguments])
    scene.expect(order, done + 1)


def shell(command, status=0, **variables):
    """Runs a command as a user would paste it, in some other folder."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    env = os.environ | {"PATH": path} | variables
    return run("sh", "-c", f"cd / && {command}", status=status, env=env).stdout


def commands(region):
    expect(region.locator(".command code").first).to_be_visible()
    return region.locator(".command code").all_text_contents()


def press(page, link):
    link.focus()
    page.keyboard.press("Enter")


def after_a_refresh(page):
    for _ in range(2):
        with page.expect_response(re.compile("api/(?!status)")):
            pass


def open_view(page, name):
    page.get_by_role("navigation").get_by_role("link", name=name).click()
    expect(page.locator("main")).to_have_attribute("data-view", name.lower())


def card(page, title):
    return page.get_by_role("region", name=title, exact=True)


def test_a_crash_appears_with_its_traceback_and_a_command_that_replays_it(visit):
    scene, page = visit(permissions=CLIPBOARD)
    for name, text in reversed(EMPTY.items()):
        open_view(page, name)
        expect(page.locator("main")).to_contain_text(text)
    expect(page.locator("#status")).to_have_text("LMDBready")

    scene.write(["crash", "alice", "the soup is cold"])
    expect(card(page, "Latest crashes")).to_contain_text("Guest/alice shout()")
    expect(card(page, "Calls a second").locator(".red .line")).to_be_attached()
    page.get_by_role("link", name="ValueError: the soup is cold").click()
    expect(card(page, "Traceback")).to_contain_text("raise ValueError(text)")

    page.get_by_role("button", name="Copy").click()
    command = page.evaluate("navigator.clipboard.readText()")
    assert "ValueError: the soup is cold" in shell(command, status=1)

    scene.finish()
    expect(page.get_by_role("alert")).to_contain_text("does not answer")
    expect(card(page, "Traceback")).to_be_visible()


def test_names_and_errors_stay_text_in_every_view_and_fit_a_phone(visit):
    def check(*titles):
        for title in titles:
            expect(card(page, title)).to_contain_text(SHOWN)
        expect(page.locator("main :is(img, script, i)")).to_have_count(0)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360

    token = "correct-horse-battery"
    credentials = {"username": "anyone", "password": token}
    scene, page = visit(token, http_credentials=credentials, viewport=PHONE)
    expect(card(page, "Busiest")).to_be_visible()
    scene.write(["riot", HOSTILE + "w" * 500])
    check("Busiest", "Latest crashes")
    for name, *titles in [
        ("Activity", "Fullest mailboxes", "Longest turns"),
        ("Supervision", "Supervision tree"),
        ("Quarantine", "Quarantine"),
        ("Parked", "Parked"),
        ("Tombstones", "Patterns"),
    ]:
        open_view(page, name)
        check(*titles)
    card(page, "Patterns").get_by_role("link").first.click()
    check("Tombstone 3", "Traceback")
    expect(card(page, "State")).to_contain_text("<img src=x")


def test_a_selection_survives_the_refresh(visit):
    scene, page = visit()
    scene.write(["crash", "alice", "one"])
    page.goto(page.url + "#tombstones/1")
    page.locator("pre").select_text()
    after_a_refresh(page)
    assert "ValueError: one" in page.evaluate("getSelection().toString()")


def test_the_nodes_and_their_shards_follow_a_join_and_a_leave(visit):
    def expect_nodes(count):
        expect(card(page, "Nodes").locator("tbody tr")).to_have_count(count)
        expect(card(page, "Shards").locator("rect:not(.red)")).to_have_count(3 * count)
        expect(card(page, "Shards").locator("rect.red")).to_have_count(0)

    url = postgres.shared().url()
    _, page = visit(store=url)
    open_view(page, "Nodes")
    expect_nodes(1)
    with start_node(url) as other:
        expect_nodes(2)
        expect(page.get_by_text("this node", exact=True)).to_have_count(1)
        other.finish()
    expect_nodes(1)


@pytest.mark.full
@pytest.mark.parametrize("where", ["folder", "cluster"])
def test_a_grain_and_its_workflow_are_found_by_keyboard_on_a_phone(visit, where):
    def check(title, *texts):
        for text in texts:
            expect(card(page, title)).to_contain_text(text)
        expect(page.locator("main :is(img, script, i)")).to_have_count(0)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360

    store = {"store": postgres.shared().url()} if where == "cluster" else {}
    scene, page = visit(viewport=PHONE, **store)
    play(scene, "open_for_business", MARKUP)
    press(page, page.get_by_role("navigation").get_by_role("link", name="Grains"))
    page.get_by_label("Class").select_option("WebOrder")
    page.get_by_label("Conditions").fill("total__gt=100 status=paid")
    page.keyboard.press("Enter")
    expect(card(page, "Grains").locator("tbody tr")).to_have_count(1)
    expect(page.get_by_label("Conditions")).to_be_focused()
    page.get_by_label("Conditions").fill("totl=1")
    page.keyboard.press("Enter")
    check("Find grains", "'total' is the nearest")
    page.go_back()
    expect(page.get_by_label("Conditions")).to_have_value("total__gt=100 status=paid")

    press(page, card(page, "Grains").get_by_role("link", name=MARKUP))
    check("Fields", 'Address(city="Lisbon")', "<img src=x")
    check("History", "pay()")
    expect(card(page, "History").locator(".was, .now").first).to_have_text("Status.OPEN")
    check("Log events", '"paid"', "<img src=x")
    check("Reminders and mail", "remind()", "in 24 h")
    check("Latest crashes", "ValueError")
    press(page, card(page, "Workflows").get_by_role("link"))
    check("Workflow", "waiting", "workflows cancel")
    check("Steps", "weigh", '"2 kg"', "approval")
    bars = card(page, "Steps").locator("rect")
    starts = [float(bar.get_attribute("x")[:-1]) for bar in bars.all()]
    assert len(starts) == 4 and starts == sorted(starts) and starts[0] < starts[-1]

    open_view(page, "Workflows")
    press(page, card(page, "Runs").get_by_role("link", name="Parked"))
    expect(card(page, "Runs").locator("tbody tr")).to_have_count(1)
    check("Runs", "WebOrder/unlucky", "the carrier is away")

    open_view(page, "Grains")
    expect(page.get_by_role("note")).to_contain_text('@ek.observe(state="full")')
    expect(page.get_by_label("Conditions")).to_have_count(0)


@pytest.mark.full
def test_the_overview_counts_transactions_and_failed_tells(visit):
    scene, page = visit()
    play(scene, "open_for_business", "first")
    for label in ("Transactions", "Failed tells"):
        expect(page.locator(".tile", has_text=label).locator("b")).to_have_text("1")


SHOP = {
    "shop/prices.py": "class Prices:\n    rate = 0\n",
    "shop/carts.py": """
import einkorn as ek
from shop.prices import Prices

@ek.grain
@ek.retry(attempts=1)
@ek.tombstone(quarantine=True, deadly_threshold=1)
class Cart:
    prices: Prices = ek.consume()

    async def split(self, ways: int) -> float:
        return 1 / ways / self.prices.rate
""",
    "main.py": "from shop.carts import Cart, Prices\nprovide = {Prices: Prices()}\n",
}


@pytest.mark.full
@pytest.mark.parametrize("where", ["folder", "cluster"])
def test_every_command_that_is_shown_runs_as_shown(open_page, tmp_path, where):
    for name, text in SHOP.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    store = "data" if where == "folder" else postgres.shared().url()
    words = [
        sys.executable,
        "-m",
        "einkorn",
        "run",
        "main.py",
        "--store",
        store,
        "--dashboard",
        "0",
    ]
    sender = f"""
import trio, einkorn as ek
from main import Cart
async def main():
    async with ek.connect({store!r}) as client:
        await ek.tell(client.lookup(Cart, "-it's \\x1b7").split, 0)
        await ek.tell(client.lookup(Cart, 7).split, 1)
trio.run(main)
"""
    with subprocess.Popen(words, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as node:
        try:
            assert node.stdout.readline().startswith("Hosting Cart")
            page = open_page(node.stdout.readline().split()[-1])
            subprocess.run([sys.executable, "-c", sender], cwd=tmp_path, check=True)
            open_view(page, "Parked")
            expect(card(page, "Parked").locator("li")).to_have_count(2)
            retries = commands(card(page, "Parked"))
            for key, which in ("it's", 0), ("Cart/7", 1):  # the second needs what is provided
                open_view(page, "Quarantine")
                mark = card(page, "Quarantine").locator("li", has_text=key)
                [clear] = commands(mark)
                mark.get_by_role("link", name="Tombstone").click()
                assert "ZeroDivisionError" in shell(commands(card(page, "Replay"))[which], status=1)
                assert "Cleared 1 mark" in shell(clear)
            assert "Sent 1 message" in shell(retries[0])
        finally:
            node.kill()


@pytest.mark.full
def test_the_commands_of_a_grain_and_of_its_workflows_run_as_shown(visit):
    scene, page = visit()
    play(scene, "open_for_business", "7")
    for key, outcome in ("name:7", "to cancel"), ("unlucky", "Sent 1 message"):
        page.goto(page.url.partition("#")[0] + f"#grain?class=WebOrder&key={key}")
        expect(card(page, "Grain")).to_contain_text(key)
        assert "Lisbon" in shell(*commands(card(page, "Grain")))
        card(page, "Workflows").get_by_role("link").click()
        assert outcome in shell(*commands(card(page, "Workflow")))


@pytest.mark.full
def test_a_supervisor_that_has_given_up_stays_in_the_tree_with_its_children(visit):
    scene, page = visit()
    play(scene, "overwork")
    open_view(page, "Supervision")
    kitchen = page.locator(".tree > ul > li")
    expect(kitchen.locator("> div .badge.red")).to_have_text("failed")
    expect(kitchen).to_contain_text("gave up on cook")
    expect(kitchen.locator("li")).to_contain_text("Waiter/cook")


@pytest.mark.full
def test_a_blocked_loop_shows_as_stale_and_its_culprit_afterwards(visit, tmp_path):
    scene, page = visit()
    expect(page.locator("#status")).to_have_text("LMDBready")
    scene.write(["block", str(tmp_path / "enough")])
    expect(page.locator("#status")).to_contain_text(re.compile("stale for [2-9] s"))
    expect(page.get_by_role("alert")).to_contain_text("blocking its loop")
    (tmp_path / "enough").touch()
    expect(page.locator("#status")).to_have_text("LMDBready")
    for view in ("Overview", "Activity"):
        open_view(page, view)
        culprit = r"Guest/sleepy block\(\).*scene.py:\d+[2-9][\d.]* s"
        expect(card(page, "Blocked the loop")).to_contain_text(re.compile(culprit))


@pytest.mark.full
def test_the_focus_the_scroll_and_a_copy_outlast_new_crashes(visit):
    scene, page = visit(permissions=CLIPBOARD, viewport={"width": 1000, "height": 400})
    play(scene, "crash", "alice", "the first")
    page.get_by_role("link", name="the first").focus()
    for newer in (1, 6):  # and then so many that it would be off the list
        play(scene, "plague", newer)
        expect(card(page, "Latest crashes")).to_contain_text(f"k{newer - 1}")
        expect(page.get_by_role("link", name="the first")).to_be_focused()
    scrolled = page.evaluate("scrollY")
    page.keyboard.press("Enter")
    expect(card(page, "Tombstone 1")).to_contain_text("the first")
    page.get_by_role("button", name="Copy").click()
    after_a_refresh(page)
    expect(page.get_by_role("button", name="Copied")).to_be_focused()
    page.go_back()
    expect(card(page, "Latest crashes")).to_be_visible()
    assert page.evaluate("scrollY") == scrolled > 0


@pytest.mark.full
def test_a_long_error_is_shown_whole_with_a_link_to_its_tombstone(visit):
    scene, page = visit(viewport=PHONE, has_touch=True)
    text = "it went wrong, " * 40 + "in the end"
    play(scene, "park", "alice", text)
    for view in ("Parked", "Quarantine"):
        open_view(page, view)
        error = card(page, view).get_by_text(text)
        assert error.evaluate("e => e.scrollWidth <= e.clientWidth && e.offsetHeight > 200")
        card(page, view).get_by_role("link", name=re.compile(r"Tombstone \d")).tap()
        expect(page.locator(".headline")).to_contain_text(text)


@pytest.mark.full
def test_joined_emoji_and_persian_are_shown_as_typed_and_can_be_copied(visit):
    scene, page = visit()
    scotland = "\U0001f3f4\U000e0067\U000e0062\U000e0073\U000e0063\U000e0074\U000e007f"
    name = f"\U0001f469\u200d\U0001f4bb \u0645\u06cc\u200c\u0631\u0648\u0645 {scotland}"
    play(scene, "park", name, "ad\u200dmin")
    open_view(page, "Quarantine")
    link = card(page, "Quarantine").get_by_role("link").first
    link.select_text()
    assert page.evaluate("getSelection().toString()") == f"Guest/{name}"
    expect(card(page, "Quarantine")).to_contain_text(r"ad\u200dmin")
    assert "Cleared 1 mark" in shell(*commands(card(page, "Quarantine")))


@pytest.mark.full
def test_a_new_node_lists_its_classes_and_is_not_ready_without_its_database(open_page):
    server = postgres.shared()
    with closing(DatabaseProxy(server, server.url())) as proxy:
        program = Path(__file__).with_name("scene.py")
        with closing(Child(program, proxy.url, env=os.environ | {"HOSTS_ALL": "1"})) as scene:
            page = open_page(scene.expect("url"))
            open_view(page, "Nodes")
            expect(card(page, "Shards")).to_contain_text(
                "This node offers Guest, Strongbox, WebOrder"
            )
            expect(card(page, "Nodes")).to_contain_text("serving")
            proxy.reset()
            expect(card(page, "Nodes")).to_contain_text("not ready")
            expect(card(page, "Nodes")).not_to_contain_text("serving")


@pytest.mark.full
def test_a_rare_crash_is_found_among_many_of_one_bug(visit):
    scene, page = visit()
    play(scene, "crash", "alice", "the rare one")
    play(scene, "plague", 120)
    open_view(page, "Tombstones")
    crashes = card(page, "Crashes")
    for page_number in range(1, 7):
        crashes.get_by_role("link", name="Older").click()
        first = "alice" if page_number == 6 else f"k{119 - 20 * page_number} "
        expect(crashes.locator("tbody tr").first).to_contain_text(first)
    for words in ("-common", "RARE alice"):
        page.get_by_role("link", name="All tombstones").click()
        expect(card(page, "Errors")).to_contain_text("121")
        page.get_by_label("Filter").fill(words)
        page.keyboard.press("Enter")
        expect(crashes.locator("tbody tr")).to_have_text([re.compile("the rare one")])


@pytest.mark.full
def test_a_change_of_tab_while_the_node_is_down_gives_words(visit):
    scene, page = visit()
    expect(card(page, "Busiest")).to_be_visible()
    scene.finish()
    open_view(page, "Parked")
    expect(page.locator("main")).to_contain_text("could not be loaded. The node does not answer")
    expect(page.get_by_role("alert")).not_to_contain_text("What you see")
