"""The reference pages name everything that is public, and agree with the code."""

import inspect
import re
from functools import reduce

import click
import pytest
from processes import ROOT

import einkorn as ek
import einkorn.dashboard
import einkorn.store
from einkorn.cli._main import einkorn as cli

MODULES = {"ek": ek} | {f"ek.{m}": getattr(ek, m) for m in ("aio", "blocking", "forks", "testing")}
ROOTS = {"ek": ek, "einkorn": einkorn, "system": ek.System}


def page(name):
    [path] = ROOT.glob(f"docs/**/{name}")
    return path.read_text("utf-8")


def entries(name):
    """Each `await ek.name(parameters)` in a table, as its three parts."""
    rows = "\n".join(line for line in page(name).splitlines() if line.startswith("|"))
    return re.findall(r"`(await )?@?((?:ek|einkorn|system)\.[\w.]+)(\([^`]*\))?`", rows)


def exported():
    return {
        f"{prefix}.{name}": getattr(module, name)
        for prefix, module in MODULES.items()
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    }


def is_exception(thing):
    return isinstance(thing, type) and issubclass(thing, BaseException)


def written(parameter):
    stars = {parameter.VAR_POSITIONAL: "*", parameter.VAR_KEYWORD: "**"}.get(parameter.kind, "")
    default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
    return stars + parameter.name + default.replace("'", '"')


def signature(function):
    """With no annotations, nor the `**unknown` by which a policy names a wrong keyword."""
    words = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not any(w[0] == "*" for w in words):
            words.append("*")
        if parameter.name not in ("self", "unknown"):
            words.append(written(parameter))
    return f"({', '.join(words)})"


def test_no_exported_name_is_missing():
    def is_on(name, path):
        return re.search(rf"`(await |@)?{re.escape(path)}[`(]", page(name))

    missing = [
        path
        for path, thing in exported().items()
        if not is_on("errors.md" if is_exception(thing) else "api.md", path)
    ]
    assert missing == []


async def test_no_member_of_a_system_is_missing(system):
    members = {f"system.{name}" for name in dir(system) if not name.startswith("_")}
    assert members == {path for _, path, _ in entries("api.md") if path.startswith("system.")}


def test_each_function_stands_with_its_real_signature():
    signed = set()
    for awaited, path, parameters in entries("api.md"):
        if parameters:
            root, *names = path.split(".")
            function = reduce(getattr, names, ROOTS[root])
            assert signature(function).startswith(parameters.removesuffix("...)")), path
            assert bool(awaited) == inspect.iscoroutinefunction(function), path
            signed.add(path)
    functions = {path for path, thing in exported().items() if inspect.isfunction(thing)}
    bare_decorators = {
        "ek.actor",
        "ek.grain",
        "ek.aio.actor",
        "ek.aio.grain",
        "ek.managed",
        "ek.workflow",
    }
    assert functions - signed == bare_decorators


def test_every_option_of_a_system_is_described():
    options = inspect.signature(ek.open_system).parameters
    assert [name for name in options if f"`{name}`" not in page("systems.md")] == []


def test_the_limits_of_a_system_stand_with_their_real_defaults():
    for name, option in inspect.signature(ek.open_system).parameters.items():
        if type(number := option.default) is int:
            shown = f"{number >> 20} MiB" if number % 2**20 == 0 else f"{number:,}"
            assert re.search(rf"\| `{name}`[^|]*\| {shown} \|", page("limits.md")), name


def test_every_code_of_a_declaration_is_described():
    folders = ("grains", "supervision", "src/einkorn/_core")
    sources = "".join(f.read_text("utf-8") for d in folders for f in (ROOT / d).rglob("*.py"))
    assert set(re.findall(r'"(E_\w+)"', sources)) == set(
        re.findall(r"`(E_\w+)`", page("errors.md"))
    )


def commands(group=cli, *words):
    context = click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        if isinstance(command, click.Group):
            yield from commands(command, *words, name)
        else:
            yield " ".join((*words, name)), command


def test_every_command_and_flag_is_described():
    flags = {flag for _, command in commands() for each in command.params for flag in each.opts}
    wanted = [f"| `{name}" for name, _ in commands()] + [f"`{f}" for f in flags if f[0] == "-"]
    assert [words for words in wanted if words not in page("cli.md")] == []


@pytest.mark.parametrize("name", ["architecture.md", "contributing.md"])
def test_the_paths_on_a_page_exist(name):
    paths = re.findall(r"`((?:src|grains|store|supervision|tombstones|tests)/[\w./]*)`", page(name))
    assert paths
    assert [path for path in paths if not (ROOT / path).exists()] == []
