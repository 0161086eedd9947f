import signal

import trio

import einkorn as ek
from einkorn.store import GrainStore


def keys(einkorn, *words):
    return [row["key"] for row in einkorn.json("grains", "list", *words)]


def test_the_list_has_names_and_then_ids(einkorn, awkward):
    assert keys(einkorn) == keys(einkorn, "Account") == [awkward, "alice", 7]
    assert keys(einkorn, "Account", "--prefix", "al") == ["alice"]
    assert keys(einkorn, "--limit", 2) == [awkward, "alice"]


def test_show_reads_fields_without_their_classes(einkorn):
    fields = einkorn.json("grains", "show", "Account", "alice")["fields"]
    assert fields["balance"] == 5
    assert fields["lines"] == [{"$class": "Line", "item": "tea", "quantity": 2}]
    shown = einkorn("grains", "show", "Account", 7, "--id").out
    assert "lines = [Line(item='tea', quantity=2)]" in shown


@ek.grain
class Burrow:
    nest: list = ek.field([])

    async def dig(self, depth: int) -> list:
        for _ in range(depth - 1):
            self.nest = [self.nest]
        await ek.tell_after(3600, self.cave_in, self.nest)
        await ek.tell(self.cave_in, self.nest)
        return self.nest

    @ek.retry(attempts=1)
    async def cave_in(self, rubble: list) -> None:
        raise ValueError(len(self.nest))


def test_what_a_node_took_under_raised_limits_can_be_shown(einkorn, monkeypatch):
    monkeypatch.setenv("EINKORN_STORE", "deep")
    with ek.blocking.open_system("deep", classes=[Burrow], max_depth=250) as system:
        nest = einkorn.json("call", "Burrow", "b", "dig", 240)
        system.call(ek.testing.settle, system)
    assert str(nest).count("[") == 240
    assert einkorn.json("grains", "show", "Burrow", "b")["fields"] == {"nest": nest}
    assert einkorn("grains", "show", "Burrow", "b").out.count("[") == 240
    for noun in ("parked", "reminders", "tombstones"):
        assert einkorn.json(noun, "list", "--reveal")[0]["arguments"] == {"rubble": nest}


def test_a_wrong_type_or_key_gets_a_hint(einkorn):
    assert "try Account" in einkorn.mistake("grains", "show", "Acount", "alice")
    assert "add --id" in einkorn.mistake("grains", "show", "Account", 7)
    assert "grains list" in einkorn.mistake("grains", "delete", "Account", "nobody")
    assert "nothing stored" in einkorn.mistake("grains", "delete", "Account", 8, "--id")
    for key in (["x", "--id"], [2**64, "--id"], [""], ["\udcff"]):
        einkorn.mistake("grains", "show", "Account", *key, status=2)


def test_what_needs_a_node_says_that_there_is_none(einkorn):
    assert "no node is running" in einkorn.mistake("grains", "stop", "Account", "alice")


def test_inspect_without_a_node_shows_the_mail_that_waits_for_one(einkorn, start_node):
    einkorn("parked", "retry", "--subject", "Account/bob")
    alone = einkorn.json("grains", "inspect", "Account", "bob")
    assert (alone["status"]["lifecycle"], alone["stored_tells"]) == ("stopped", {"withdraw": 1})
    shown = einkorn("grains", "inspect", "Account", "bob")
    assert "withdraw = 1" in shown.out and "None" not in shown.out
    assert "No node is running" in shown.err
    assert "try Account" in einkorn.mistake("grains", "inspect", "Acount", "bob")
    start_node()
    seen = einkorn.json("grains", "inspect", "Account", "bob")
    assert (list(seen), list(seen["status"])) == (list(alone), list(alone["status"]))


def test_a_type_that_is_not_utf_8_gets_one_line_from_the_node(einkorn, start_node):
    start_node()
    for verb in ("inspect", "stop"):
        assert "hosts no grain class \\udcff" in einkorn.mistake("grains", verb, "\udcff", "a")


def test_inspect_shows_the_running_turn_and_the_waiting_mail(einkorn, start_node):
    node = start_node()
    node.order("begin", "Account", "alice", "hang", "secret-note")
    node.expect("hanging")
    node.order("begin", "Account", "alice", "plan_interest")
    node.order("tell", "Account", "alice", "deposit", 1)
    seen = einkorn.json("grains", "inspect", "Account", "alice")
    assert seen["current_message"] == {"method": "hang"}
    assert seen["mailbox"]["plan_interest"] == 1
    assert seen["stored_tells"] == {"deposit": 1}
    assert seen["turn_age"] >= 0
    shown = einkorn("grains", "inspect", "Account", "alice").out
    assert "await trio.sleep_forever()" in shown
    assert "secret" not in shown + str(seen)
    assert "level = 7" in einkorn("grains", "inspect", "Glass", "new").out
    assert "hosts no grain class" in einkorn.mistake("grains", "inspect", "Nothing", "x")


def test_inspect_names_the_transaction_that_holds_a_grain(einkorn, start_node):
    node = start_node()
    node.order("begin", "Account", "alice", "hang_with", "bob")
    node.expect("hanging")
    held = einkorn.json("grains", "inspect", "Account", "bob")["transaction"]
    assert held["root"] == "Account/alice.hang_with"
    shown = einkorn("grains", "inspect", "Account", "bob").out
    assert "the transaction of Account/alice.hang_with, begun" in shown
    assert "transaction" not in einkorn("grains", "inspect", "Glass", "new").out


def test_stop_ends_the_activation_and_keeps_the_state(einkorn, start_node):
    node = start_node()
    node.ask("Account", "alice", "deposit", 1)
    assert einkorn.json("grains", "stop", "Account", "alice") == {"stopped": True}
    assert einkorn.json("grains", "stop", "Account", "alice") == {"stopped": False}
    assert node.ask("Account", "alice", "deposit", 1) == 7


def test_delete_removes_state_reminders_and_parked_mail(einkorn, maybe_node):
    einkorn("grains", "delete", "Account", "alice")
    einkorn("grains", "delete", "Account", "bob")
    assert [row["subject"] for row in einkorn.json("reminders", "list")] == ["Account/7"]
    assert [row["subject"] for row in einkorn.json("parked", "list")] == ["Account/carol"]
    assert maybe_node().ask("Account", "alice", "deposit", 1) == 1


def test_an_active_grain_forgets_its_state_when_deleted(einkorn, start_node):
    node = start_node()
    assert node.ask("Account", 7, "deposit", 1) == 71
    einkorn("grains", "delete", "Account", 7, "--id")
    assert node.ask("Account", 7, "deposit", 1) == 1


def test_a_node_also_changes_grains_of_classes_that_it_does_not_host(einkorn, start_node):
    start_node("Glass")
    einkorn("quarantine", "clear", "Account", "alice")
    einkorn("grains", "delete", "Account", 7, "--id")
    assert einkorn.json("quarantine", "list") == []
    assert 7 not in keys(einkorn)


async def test_a_writer_that_is_no_node_is_not_written_past(einkorn, store):
    async with GrainStore.open(store) as other:
        await other.put_slot("Counter", 1, "n", 1)
        words = ("grains", "delete", "Counter", 1, "--id")
        assert "locked by process" in await trio.to_thread.run_sync(einkorn.mistake, *words)
        assert await other.get_slot("Counter", 1, "n") == 1


def test_a_node_that_does_not_answer_gets_one_line_and_reading_goes_on(einkorn, start_node):
    start_node().process.send_signal(signal.SIGSTOP)
    line = einkorn.mistake("grains", "delete", "Account", "alice", "--timeout", 0.2)
    assert "0.2 s" in line
    assert "alice" in keys(einkorn)


def test_the_socket_of_a_killed_node_is_not_taken_for_a_node(einkorn, start_node):
    start_node().kill()
    einkorn("grains", "delete", "Account", "alice")
    assert "alice" not in keys(einkorn)


def test_an_id_and_the_name_like_it_are_listed_as_they_are_typed(einkorn, start_node):
    node = start_node()
    node.ask("Account", "8", "deposit", 80)
    node.ask("Account", "8", "plan", 3600, "note")
    listed = [line.split()[1] for line in einkorn("grains", "list", "Account").out.splitlines()]
    assert {"id:7", "name:8"} <= set(listed)
    for key, balance in ("id:7", 70), ("name:8", 80), ("8", 80):
        assert einkorn.json("grains", "show", "Account", key)["fields"]["balance"] == balance
    assert "Account/name:7 has nothing stored" in einkorn.mistake("grains", "show", "Account", 7)
    assert "use the key 7" in einkorn.mistake("call", "Account", 7, "deposit", 1)
    assert einkorn.json("call", "Account", "id:7", "deposit", 1) == 71
    for subject, count in ("7", 1), ("name:7", 0), ("8", 0), ("name:8", 1):
        rows = einkorn.json("reminders", "list", "--subject", f"Account/{subject}")
        assert [row["subject"] for row in rows] == [f"Account/{subject}"] * count


def test_delete_drops_the_recordings_of_a_grain_that_has_no_state(einkorn, start_node):
    start_node().ask("Account", "dave", "withdraw", 8, "secret-note")
    listing = "tombstones", "list", "--subject", "Account/dave", "--reveal"
    assert "secret-note" in str(einkorn.json(*listing))
    einkorn("grains", "delete", "Account", "dave")
    assert [row["replayable"] for row in einkorn.json(*listing)] == [False]


def test_erase_removes_names_tombstones_and_mail_too(einkorn, maybe_node):
    def all_that_is_listed():
        nouns = "grains", "tombstones", "reminders", "parked", "quarantine"
        return str([einkorn.json(noun, "list") for noun in nouns])

    for name in ("alice", "bob"):
        assert name in all_that_is_listed()
        assert einkorn.json("grains", "erase", "Account", name) == {"erased": True}
        assert name not in all_that_is_listed()
    assert "grains list" in einkorn.mistake("grains", "erase", "Account", "alice")
    assert einkorn.json("store", "verify")["ok"]
    assert maybe_node().ask("Account", "alice", "deposit", 1) == 1


def test_a_node_erases_a_grain_of_a_class_that_it_does_not_host(einkorn, start_node):
    start_node("Glass")
    einkorn("grains", "erase", "Account", "alice")
    assert "alice" not in str([keys(einkorn), einkorn.json("tombstones", "list")])
