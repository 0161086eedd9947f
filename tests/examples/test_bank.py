from processes import ROOT, python


def test_transfers_happen_once_and_mistakes_are_named(tmp_path):
    def bank(*arguments, status=0):
        done = python(ROOT / "examples/bank.py", "--store", tmp_path, *arguments, status=status)
        return (done.stderr if status else done.stdout).strip()

    assert bank("deposit", "alice", 100) == "100"
    for _ in range(2):
        assert bank("transfer", "alice", "bob", 30, "--key", "rent") == "70"
    assert "other arguments" in bank("transfer", "alice", "bob", 31, "--key", "rent", status=1)
    assert bank("transfer", "alice", "bob", 71, status=1) == "Error: alice has only 70"
    assert bank("balances").split() == ["70", "alice", "30", "bob", "100", "(total)"]
