"""What users install is whole, and works away from the checkout."""

import os
import re
import shutil
import sysconfig
import tomllib
from pathlib import Path
from urllib.parse import quote

import pytest
from processes import ROOT, python, python_blocks, run

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())
FOLDERS = PROJECT["tool"]["setuptools"]["package-dir"]
PIP = ("-m", "pip", "--disable-pip-version-check", "--quiet")


@pytest.fixture
def tree(tmp_path):
    """A copy of the sources, so that a build leaves nothing in the checkout."""
    tree = tmp_path / "tree"
    for folder in FOLDERS.values():
        litter = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / folder, tree / folder, symlinks=True, ignore=litter)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tree)
    return tree


def modules_under(folder, package):
    for parent, _, names in os.walk(folder):  # which does not follow the links in src/einkorn
        parts = (package, *Path(parent).relative_to(folder).parts)
        yield from (".".join((*parts, name[:-3])) for name in names if name.endswith(".py"))


def install(requirement, site):
    python(*PIP, "install", "--no-deps", "--no-compile", "--target", site, requirement)


def run_installed(site, code):
    """With -S, the hook of an editable install cannot stand in for a missing module."""
    libraries = [str(site), sysconfig.get_path("purelib"), sysconfig.get_path("platlib")]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(libraries)}
    return python("-S", "-c", code, cwd=site.parent, env=env).stdout


def assert_the_readme_example_runs(site):
    assert run_installed(site, "import einkorn; print(einkorn.__file__)").startswith(str(site))
    example = python_blocks(ROOT / "README.md")[0]
    assert run_installed(site, example) == "Stored total: 5\n"
    assert run_installed(site, example) == "Stored total: 10\n"


def test_the_wheel_is_whole_and_runs_the_readme_example(tree, tmp_path):
    site = tmp_path / "site"
    python(*PIP, "wheel", "--no-deps", "--wheel-dir", tmp_path, tree)
    install(*tmp_path.glob("einkorn-*-py3-none-any.whl"), site)

    sources = {name for key, path in FOLDERS.items() for name in modules_under(tree / path, key)}
    assert set(modules_under(site / "einkorn", "einkorn")) == sources
    assert {path.name for path in site.iterdir() if not path.suffix} <= {"einkorn", "bin"}
    assert (site / "einkorn" / "py.typed").is_file()
    names = sorted(name.removesuffix(".__init__") for name in sources if "__main__" not in name)
    run_installed(site, f"import {', '.join(names)}")
    assert_the_readme_example_runs(site)


@pytest.mark.full
def test_an_install_from_a_git_url_runs_the_readme_example(tree, tmp_path):
    env = {"PATH": os.environ["PATH"], "HOME": str(tmp_path)}  # nobody's hooks or signing keys
    author = ("-c", "user.name=Test", "-c", "user.email=test@example.invalid")
    for command in (["init"], ["add", "."], ["commit", "--message", "Sources"]):
        run("git", *author, *command, cwd=tree, env=env)
    [requirement] = re.findall(
        r'pip install "(.*git\+.*)"', (tree / "README.md").read_text("utf-8")
    )
    install(requirement.replace("/path/to/einkorn", quote(str(tree))), tmp_path / "site")
    assert_the_readme_example_runs(tmp_path / "site")


@pytest.mark.full
def test_each_install_from_a_path_runs_the_readme_example(tree, tmp_path):
    readme = (tree / "README.md").read_text("utf-8")
    endings = re.findall(r'^pip install "?/path/to/einkorn([^"\s]*)', readme, re.M)
    assert endings
    for number, extras in enumerate(endings):
        site = tmp_path / str(number) / "site"
        install(f"{tree}{extras}", site)
        assert_the_readme_example_runs(site)
