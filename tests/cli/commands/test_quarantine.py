import pytest

POISON = ("Account", "alice", "withdraw", 8, "secret-note")


def marked(einkorn, *words):
    return [(m["subject"], m["scope"]) for m in einkorn.json("quarantine", "list", *words)]


@pytest.mark.parametrize("which", [["Account", "alice"], ["Account/alice"], ["--all"]])
def test_a_cleared_message_runs_again(einkorn, maybe_node, which):
    assert marked(einkorn) == [("Account/alice", "message")]
    assert einkorn.json("quarantine", "clear", *which) == {"cleared": 1}
    assert marked(einkorn) == []
    assert maybe_node().ask(*POISON) == "JSONDecodeError"


def test_an_active_grain_learns_that_its_mark_is_gone(einkorn, start_node):
    node = start_node()
    assert node.ask(*POISON) == "Quarantined"
    id = einkorn.json("grains", "show", "Account", "alice")["id"]
    einkorn("quarantine", "clear", "Account", id, "--id")
    assert node.ask(*POISON) == "JSONDecodeError"


def test_a_live_nodes_actors_are_listed_and_cleared(einkorn, start_node):
    start_node().order("wear out")
    [(subject, scope)] = marked(einkorn, "--class", "Worker")
    assert scope == "actor"
    assert "start_child" in einkorn("quarantine", "clear", subject).err
    assert marked(einkorn) == [("Account/alice", "message")]


def test_a_grain_that_cannot_activate_can_be_cleared_and_deleted(einkorn, start_node):
    node = start_node()
    assert [node.ask("Dud", "d", "poke") for _ in range(4)][2:] == ["OSError", "Quarantined"]
    assert marked(einkorn, "--subject", "Dud/d") == [("Dud/d", "activation")]
    einkorn("quarantine", "clear", "Dud", "d")
    assert node.ask("Dud", "d", "poke") == "OSError"
    einkorn("grains", "delete", "Dud", "d")
    assert marked(einkorn, "--class", "Dud") == []


def test_clearing_what_is_not_marked_is_a_mistake(einkorn):
    assert "not quarantined" in einkorn.mistake("quarantine", "clear", "Account", "bob")
    einkorn("quarantine", "clear", status=2)
    assert len(marked(einkorn)) == 1
