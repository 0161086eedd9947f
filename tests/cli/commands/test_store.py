import os

import pytest


def test_a_sound_store_verifies(einkorn):
    report = einkorn.json("store", "verify")
    assert (report["ok"], report["grains"], report["tombstones"]) == (True, 3, 12)


@pytest.mark.parametrize("share", [0, 0.01, 0.5])
def test_a_truncated_file_is_reported(einkorn, store, share):
    os.truncate(store / "data.mdb", int(share * os.path.getsize(store / "data.mdb")))
    done = einkorn.apart("store", "verify", status=1)  # apart, as a SIGBUS would end the tests
    assert "damaged" in done.stderr
    assert "Traceback" not in done.stderr


def test_a_changed_byte_is_reported_and_not_backed_up(einkorn, store):
    file = store / "data.mdb"
    file.write_bytes(file.read_bytes().replace(b"worn out", b"worn oat"))
    report = einkorn.json("store", "verify", status=1)
    assert (report["ok"], report["problem_count"]) == (False, 3)
    assert "checksum" in einkorn("store", "verify", status=1).out
    assert "checksum" in einkorn.mistake("tombstones", "list")
    assert "checksum" in einkorn.mistake("store", "backup", "copy")
    assert not os.path.exists("copy")


def test_a_backup_under_load_holds_every_call_answered_before_it(einkorn, start_node):
    node, names = start_node(), [f"user{number}" for number in range(8)]
    node.order("load", *names)
    node.expect(f"balance {names[-1]}", 20)
    answered = {name: node.heard[f"balance {name}"][-1] for name in names}
    einkorn("store", "backup", "copy")
    node.expect("balance user0", len(node.heard["balance user0"]) + 1)  # the load went on
    node.kill()

    assert einkorn.json("store", "verify", "--store", "copy")["ok"]
    os.rename("data", "lost")
    os.rename("copy", "data")
    restored = start_node()
    assert all(restored.ask("Account", name, "deposit", 0) >= answered[name] for name in names)


def test_a_backup_overwrites_nothing(einkorn):
    assert "not empty" in einkorn.mistake("store", "backup", "data")
    assert "is a file" in einkorn.mistake("store", "backup", "desk.py")


def test_compact_shrinks_a_folder_that_has_no_node(einkorn, start_node):
    before, node = einkorn.json("store", "verify"), start_node()
    assert "stop it first" in einkorn.mistake("store", "compact")
    node.finish()
    done, after = einkorn.json("store", "compact"), einkorn.json("store", "verify")
    assert done["bytes_before"] > done["bytes_after"] == after["file_bytes"]
    assert after["ok"] and after["slots"] == before["slots"]
    assert start_node().ask("Account", "alice", "deposit", 0) == 5
    assert "VACUUM" in einkorn.mistake("store", "compact", "--store", "postgresql://x/y", status=2)
