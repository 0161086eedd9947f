import trio
import trio.testing
from post import Desk, World, elapse


def parked(einkorn, *words):
    return {row["subject"]: row["sequence"] for row in einkorn.json("parked", "list", *words)}


def test_parked_messages_are_listed_oldest_first(einkorn):
    bob, carol = einkorn.json("parked", "list")
    assert (bob["subject"], bob["method"], bob["attempts"]) == ("Account/bob", "withdraw", 1)
    assert einkorn.json("parked", "list", "--subject", "Account/carol") == [carol]
    assert einkorn.json("parked", "list", "--limit", 1) == [bob]
    assert einkorn.json("parked", "list", "--class", "Glass") == []


def test_a_retried_message_takes_effect_once(einkorn, start_node):
    node = start_node()
    node.ask("Account", "bob", "deposit", 10)
    node.ask("Account", "carol", "deposit", 10)
    sequence = parked(einkorn)["Account/bob"]
    assert einkorn.json("parked", "retry", sequence, sequence) == {"retried": 1}
    node.order("settle")
    assert node.ask("Account", "bob", "deposit", 0) == 7
    node.finish()

    assert "until one starts" in einkorn("parked", "retry", "--all").err
    assert parked(einkorn) == {}
    node = start_node()
    node.order("settle")
    assert node.ask("Account", "carol", "deposit", 0) == 7


def test_drop_removes_only_the_chosen(einkorn, maybe_node):
    assert einkorn.json("parked", "drop", "--subject", "Account/bob") == {"dropped": 1}
    assert list(parked(einkorn)) == ["Account/carol"]


def test_one_unknown_sequence_leaves_all_as_they_were(einkorn):
    before = parked(einkorn)
    assert "no parked message 999" in einkorn.mistake("parked", "drop", *before.values(), 999)
    einkorn("parked", "drop", status=2)
    assert parked(einkorn) == before


def test_reminders_are_listed_soonest_first(einkorn):
    once, daily = einkorn.json("reminders", "list")
    assert (once["subject"], once["method"], once["period"]) == ("Account/7", "withdraw", None)
    assert (daily["subject"], daily["name"], daily["period"]) == (
        "Account/alice",
        "interest",
        86400,
    )
    assert einkorn.json("reminders", "list", "--limit", 1) == [once]
    assert einkorn.json("reminders", "list", "--subject", "Account/7") == [once]
    assert einkorn.json("reminders", "list", "--subject", "Account/alice") == [daily]
    assert einkorn.json("reminders", "list", "--class", "Glass") == []


def test_a_series_is_listed_with_the_message_id_of_its_next_tick(einkorn, tmp_path):
    world, folder = World(), tmp_path / "ticking"

    async def tick_once():
        async with world.open(folder) as system:
            await system.lookup(Desk, 1).remind(3600, "tick", every=True)
            await elapse(system, 3600)

    trio.run(tick_once, clock=trio.testing.MockClock())
    [listed] = einkorn.json("reminders", "list", "--store", folder)
    [first] = world.of("tick")
    assert listed["message_id"] == f"{first.message_id}#1"
