"""examples/agent: as its README runs it, in a browser through kills, and on a virtual clock."""

import importlib
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import chromium
import httpx
import pytest
import trio
from processes import PATIENCE, ROOT, kill_group, reserve_a_port, until

import einkorn as ek

EXAMPLE = ROOT / "examples/agent"
README = (EXAMPLE / "README.md").read_text("utf-8")
START = dict(zip(("node", "web"), re.findall(r"^(.+) &$", README, re.M), strict=True))
DAY = 86_400


class Site:
    """Is a copy of the example, in the processes that its README starts."""

    def __init__(self, folder, port):
        self.folder = shutil.copytree(EXAMPLE, folder, ignore=shutil.ignore_patterns("data"))
        self.port, self.processes = port, {}
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self.env = os.environ | {"PATH": path, "no_proxy": "*", "SECONDS_PER_TOKEN": "0.05"}
        self.env.pop("EINKORN_STORE", None)

    def here(self, line):
        return line.replace("localhost:", "127.0.0.1:").replace("8000", str(self.port))

    def start(self, name):
        with open(self.folder / f"{name}.log", "a") as log:
            options = {"stdout": log, "stderr": log, "start_new_session": True, "env": self.env}
            words = shlex.split(self.here(START[name]))
            self.processes[name] = subprocess.Popen(words, cwd=self.folder, **options)

    def kill(self, name):
        kill_group(self.processes.pop(name))

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def events(self, chat, after=-1):
        url = self.here(f"http://localhost:8000/chats/{chat}/events")
        options = {"headers": {"Last-Event-ID": str(after)}, "trust_env": False}
        with httpx.stream("GET", url, timeout=PATIENCE, **options) as response:
            for line in response.iter_lines():
                if line.startswith("data: "):
                    yield (event := json.loads(line[6:]))
                    if event["kind"] == "end":
                        return


@pytest.fixture
def site(tmp_path):
    assert "run chat.py" in START["node"] and "web:app" in START["web"]
    with reserve_a_port() as held:
        site = Site(tmp_path / "agent", held.getsockname()[1])
        try:
            site.start("node")
            site.start("web")
            until(lambda: "running on" in site.log("web"))
            yield site
        finally:
            for name in list(site.processes):
                site.kill(name)


def paid(output):
    return Counter(re.findall(r"^paid: (\w+)", output, re.M))


def test_it_answers_as_its_readme_shows_and_a_stream_resumes_by_its_last_id(site):
    steps = re.findall(r"^\$ (.+)\n((?:[^$`].*\n)+)", README, re.M)
    assert len(steps) == README.count("\n$ ") > 0
    for line, shown in steps:
        pattern = ".*".join(map(re.escape, shown.split("...")))
        options = {"capture_output": True, "text": True, "timeout": PATIENCE, "env": site.env}
        for _ in range(PATIENCE // 2 if "-m 2" in line else 1):  # a loaded machine needs longer
            answer = subprocess.run(site.here(line), shell=True, **options).stdout.strip() + "\n"
            if re.fullmatch(pattern, answer):
                break
        assert re.fullmatch(pattern, answer), (line, answer)
    whole = list(site.events("acme/ann"))
    assert whole[-1]["text"] == "cancelled"
    assert list(site.events("acme/ann", after=1)) == whole[2:]


RECORD_EVENTS = """
window.heard = [];
window.EventSource = class extends EventSource {
  constructor(url) {
    super(url);
    this.addEventListener("message", (m) => heard.push([+m.lastEventId, JSON.parse(m.data)]));
  }
};
"""


@pytest.mark.full
def test_in_a_browser_the_stream_is_whole_and_in_order_across_kills(site):
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=PATIENCE * 1000)
    markup = "<img src=x onerror=alert(1)></p><script>alert(2)</script> &amp;"
    wish = f"Book {markup} {' '.join(f'w{n}' for n in range(150))} <b>Lisbon"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium.find(), args=chromium.FLAGS)
        page, mishaps = browser.new_page(), []
        page.on("pageerror", lambda error: mishaps.append(error))
        page.on("dialog", lambda dialog: mishaps.append(dialog) or dialog.dismiss())
        page.add_init_script(RECORD_EVENTS)
        page.goto(site.here("http://localhost:8000"))
        page.get_by_label("Message").fill(wish)
        page.get_by_role("button", name="Send").click()

        for name, word in [("node", "w5 "), ("web", "w60 ")]:  # in the middle of the reply
            expect(page.locator(".reply").first).to_contain_text(word)
            site.kill(name)
            site.start(name)
        expect(approve := page.get_by_role("button", name="Approve")).to_be_visible()
        for name in START:  # and while the approval waits
            site.kill(name)
        expect(page.get_by_role("status")).to_contain_text("Reconnecting")
        for name in START:
            site.start(name)
        expect(page.get_by_role("status")).to_be_empty()
        approve.click()
        expect(page.locator(".end")).to_be_visible()

        lines = page.locator("main > *").all_text_contents()
        lines[2:4] = sorted(lines[2:4], reverse=True)  # these two run side by side
        assert lines == [
            wish,
            f"You wrote: {wish} - so let me look that up.",
            "weather(<b>Lisbon): sunny",
            "fare(<b>Lisbon): 180 euros",
            "<b>Lisbon is sunny, and a seat costs 180 euros.",
            "book(<b>Lisbon): approved",
            "The booking was approved.",
            "done",
        ]
        assert page.locator("main p *").count() == 0 and mishaps == []
        assert page.evaluate("heard") == [[*pair] for pair in enumerate(site.events("acme/first"))]
    assert paid(site.log("node")) == {"model": 3 + 1, "weather": 1, "fare": 1, "hold": 1, "buy": 1}


@pytest.fixture
def chat(monkeypatch):
    """The example's own module, whose stand-ins are in services.py."""
    monkeypatch.syspath_prepend(EXAMPLE)
    yield importlib.import_module("chat")
    del sys.modules["chat"], sys.modules["services"]


async def next_event(conversation, kind, start=0):
    async for _, event in conversation.events.follow(start):
        if event.kind == kind:
            return event
    raise AssertionError("the Log has ended")


@pytest.mark.parametrize(
    ("days", "action", "result", "last_call"),
    [
        (6, "approved", "approved", "buy"),
        (0, "denied", "denied", "release"),
        (3, "cancel", "did not finish", "release"),
        (8, None, "not approved in time", "release"),
    ],
)
async def test_a_held_seat_is_bought_or_given_back(
    chat, system, autojump_clock, capsys, days, action, result, last_call
):
    ann = system.lookup(chat.Conversation, "acme/ann")
    await ann.say("Book Oslo")
    approval = await next_event(ann, "approval")
    await ek.stop(ann)
    await trio.sleep(days * DAY)
    if action is not None:
        await (ann.cancel() if action == "cancel" else ann.decide(approval.line, action))
    assert (await next_event(ann, "end")).text == ("cancelled" if action == "cancel" else "done")
    with pytest.raises(chat.Conflict):
        await ann.decide(approval.line, "approved")
    assert (await ann.messages.read())[2].calls[0].result == result
    once = dict.fromkeys(["weather", "fare", "hold", last_call], 1)
    assert paid(capsys.readouterr().out) == once | {"model": 2 if action == "cancel" else 3}
    assert await system.tombstones.list() == []


@pytest.mark.parametrize("seconds", [0, 0.35, 1.5])
async def test_after_a_cancel_at_any_point_the_next_message_is_answered(
    chat, system, autojump_clock, seconds
):
    ann = system.lookup(chat.Conversation, "acme/ann")
    await ann.say("Oslo")
    await trio.sleep(seconds)
    await ann.cancel()
    assert (await next_event(ann, "end")).text == "cancelled"
    shown = await ann.events.read()
    assert not any("running" in text for text in {e.line: e.text for e in shown}.values())
    await ann.say("Rome")
    assert (await next_event(ann, "end", len(shown))).text == "done"


async def test_a_tenant_waits_for_its_own_limit_only(chat, system, autojump_clock):
    keys = ["acme/1", "acme/2", "acme/3", "other/1"]
    conversations = [system.lookup(chat.Conversation, key) for key in keys]
    for conversation in conversations:
        await conversation.say("Oslo")
        await trio.sleep(0.05)
    await trio.sleep(0.3)
    assert [len(await one.events.read()) > 1 for one in conversations] == [True, True, False, True]
    for conversation in conversations:
        assert (await next_event(conversation, "end")).text == "done"
