"""The code in the README and in docs/ runs, and their links lead somewhere."""

import re

import pytest
from processes import ROOT, python, python_blocks

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
LINKING = [*PAGES, ROOT / "benchmarks/RESULTS.md"]

# Runs a file as a script, except that a statement at its top level may await.
RUNNER = """
def run(path):
    import ast, inspect, pathlib, trio

    for statement in ast.parse(pathlib.Path(path).read_bytes(), path).body:
        code = compile(ast.Module([statement], []), path, "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
        if code.co_flags & inspect.CO_COROUTINE:
            trio.run(eval, code, globals())
        else:
            exec(code, globals())

__file__ = "page.py"
globals().pop("run")(__file__)
"""


# The tutorial's blocks are separate files, which test_first_steps.py runs.
SCRIPTS = [page for page in PAGES if python_blocks(page) and page.name != "tutorial.md"]


@pytest.mark.parametrize("page", SCRIPTS, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, tmp_path):
    (tmp_path / "page.py").write_text("\n\n".join(python_blocks(page)), "utf-8")
    python("-c", RUNNER, cwd=tmp_path)


def linked_files(page):
    targets = re.findall(r"\]\(([\w./-]+)(?:#[\w-]*)?\)", page.read_text("utf-8"))
    return {(page.parent / target).resolve() for target in targets}


def test_every_link_leads_to_a_file():
    broken = [(page.name, to) for page in LINKING for to in linked_files(page) if not to.exists()]
    assert broken == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_to_a_section_finds_its_heading():
    broken = [
        (page.name, f"{file}#{anchor}")
        for page in LINKING
        for file, anchor in re.findall(r"\]\(([\w./-]*)#([\w-]+)\)", page.read_text("utf-8"))
        if anchor not in anchors(page.parent / file if file else page)
    ]
    assert broken == []


def test_the_readme_links_to_every_page():
    assert {page.resolve() for page in PAGES[1:]} <= linked_files(PAGES[0])


def test_the_rates_in_the_readme_are_headline_results():
    [speed] = re.findall(r"^## Speed$(.*?)^## ", PAGES[0].read_text("utf-8"), re.M | re.S)
    results = (ROOT / "benchmarks/RESULTS.md").read_text("utf-8")
    [headline] = re.findall(r"<!-- begin headline -->(.*?)<!-- end", results, re.S)
    rates = re.findall(r"\d+(?:,\d{3})+", speed)
    assert rates
    assert [rate for rate in rates if f"| {rate} |" not in headline] == []
