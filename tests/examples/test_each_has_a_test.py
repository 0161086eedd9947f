import pytest
from processes import ROOT

EXAMPLES = [path for path in sorted(ROOT.glob("examples/[!_.]*")) if path.suffix in ("", ".py")]
ELSEWHERE = {"poison_message": "tests/cli/commands/test_replay.py"}


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_an_example_has_a_test_that_names_each_of_its_files(example):
    test = ROOT / ELSEWHERE.get(example.stem, f"tests/examples/test_{example.stem}.py")
    assert test.exists(), f"examples/{example.name} needs {test.relative_to(ROOT)}, to run it"
    source = test.read_text("utf-8")
    assert f'{example.name}"' in source
    for file in example.glob("*.py"):
        runs_it = (file.name, f"{file.stem}:app", *['"pytest"'] * file.name.startswith("test_"))
        assert any(words in source for words in runs_it), f"{test.name} does not run {file.name}"
