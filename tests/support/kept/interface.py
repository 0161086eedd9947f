"""The public interface as text, one promise to a line.

Annotations and private bases are left out: they are free to change, and print differently in each
Python. A class that is not exported is listed under the call that gives it to users.
"""

import dataclasses
import enum
import inspect
import tempfile
import tomllib
import typing

import click
import postgres
import trio
from processes import ROOT
from prometheus_client.parser import text_string_to_metric_families
from sites import Site

import einkorn as ek
import einkorn.dashboard
import einkorn.store
from einkorn._system._replay import Replayed
from einkorn.cli._main import einkorn as cli
from einkorn.testing import _plugin

MODULES = {
    "ek": ek,
    **{f"ek.{name}": getattr(ek, name) for name in ("aio", "blocking", "forks", "testing")},
    "einkorn.dashboard": einkorn.dashboard,
    "einkorn.store": einkorn.store,
}
EXPORTS = {
    f"{prefix}.{name}": getattr(module, name)
    for prefix, module in MODULES.items()
    for name in sorted(module.__all__)
}
CLASSES = {thing: path for path, thing in EXPORTS.items() if isinstance(thing, type)}
MADE_BY_USERS = (ek.Abandoned, ek.Exited, ek.Heap, ek.Killed, ek.Retry, ek.Table)
PROTOCOLS = (
    *("__aenter__", "__aiter__", "__contains__", "__delitem__", "__enter__", "__getitem__"),
    *("__iter__", "__len__", "__reversed__", "__setitem__"),
)
ROUTES = ("/", "/healthz", "/readyz", "/metrics")


def listing():
    lines = [*exports(), *trio.run(held), *held_without_a_loop(), *commands(cli, "einkorn")]
    return "".join(f"{line}\n" for line in [*lines, *trio.run(served), *installed()])


def exports():
    for path, thing in EXPORTS.items():
        if isinstance(thing, type):
            yield from describe_class(path, thing)
        elif inspect.isfunction(thing):
            yield describe_function(path, thing)
        elif thing is ek.Exit:
            yield f"{path} = {' | '.join(CLASSES[cls] for cls in typing.get_args(thing))}"
        else:
            yield path


def describe_function(path, function):
    signature = inspect.signature(function)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name not in ("self", "unknown")  # by which a policy names a wrong keyword
    ]
    awaited = "await " * inspect.iscoroutinefunction(function)
    return f"{awaited}{path}{inspect.Signature(parameters)}"


def describe_class(path, cls):
    known = [base for base in cls.__mro__[1:] if base in CLASSES or base.__module__ == "builtins"]
    nearest = [base for base in known[:-1] if not any(base in k.__mro__[1:] for k in known)]
    bases = [CLASSES.get(base, base.__name__) for base in nearest]
    yield f"class {path}({', '.join(bases)})"
    if cls in MADE_BY_USERS:
        yield describe_function(path, cls)
    if issubclass(cls, enum.Enum):
        yield from (f"{path}.{member.name} = {member.value!r}" for member in cls)
    else:
        yield from members(path, cls)


def members(path, thing):
    """Of a class or an instance."""
    cls = thing if isinstance(thing, type) else type(thing)
    names = set(dir(thing)) - set(dir(BaseException) if issubclass(cls, BaseException) else ())
    if dataclasses.is_dataclass(cls):  # its class methods are constructors, which are not public
        names -= {name for name, value in vars(cls).items() if isinstance(value, classmethod)}
        names |= {field.name for field in dataclasses.fields(cls)}
    if issubclass(cls, tuple):
        names = set(cls._fields)
    for name in sorted(name for name in names if name[0] != "_" or name in PROTOCOLS):
        member = getattr(cls, name, None)
        if name[0] != "_" and inspect.isroutine(member) and member.__module__.startswith("einkorn"):
            yield describe_function(f"{path}.{name}", member)
        else:
            yield f"{path}.{name}"


@ek.grain
@ek.tombstone(quarantine=True, deadly_threshold=1)
class Exhibit:
    table: ek.Table[int, int] = ek.Table()

    async def look_around(self):
        return [
            *members("ek.context()", ek.context()),
            *members("ek.context().children", ek.context().children),
            *members("<a Table field>", self.table),
        ]

    async def crash(self):
        raise ValueError

    @ek.workflow
    async def _run(self):
        """Gives the metric of workflows a series."""


async def held():
    with tempfile.TemporaryDirectory() as folder:
        async with ek.open_system(folder, classes=[Exhibit]) as system:
            exhibit = system.lookup(Exhibit, 1)
            lines = await exhibit.look_around()
            try:
                await exhibit.crash()
            except ValueError:
                [tombstone] = await system.tombstones.list()
            async with ek.connect(folder) as client:
                things = {
                    **parts_of("system", system),
                    "system.tombstones.classify()": system.tombstones.classify(tombstone),
                    "system.quarantine.list()[0]": (await system.quarantine.list())[0],
                    "system.subscribe()": system.subscribe("topic"),
                    "client.subscribe()": client.subscribe("topic"),
                    "ek.Faulted.error": (await ek.status(exhibit)).last_exit.error,
                    "einkorn.store.verify()": einkorn.store.verify(folder),
                }
    return lines + members_of_each(things)


def parts_of(path, system):
    return {f"{path}.{name}": part for name, part in sorted(vars(system).items()) if name[0] != "_"}


def members_of_each(things):
    return [line for path, thing in things.items() for line in members(path, thing)]


@ek.managed
class Fragile:
    def on_close(self):
        raise ValueError


def held_without_a_loop():
    heap = ek.Heap()
    with heap.scope():
        Fragile()
    with ek.blocking.open_system(":memory:", classes=[]) as system:
        things = parts_of("<blocking system>", system)
        things["<blocking system>.subscribe()"] = system.subscribe("topic")
    things |= {
        "ek.Heap.errors[0]": heap.errors[0],
        "ek.forks.Fork.parent": typing.get_type_hints(ek.forks.Fork)["parent"],
        "ek.move()": ek.move(None),
        "ek.testing.replay()": Replayed,
        "ek.DeclarationError()": ek.DeclarationError(""),
        "ek.RemoteError()": ek.RemoteError("", "", ""),
        "ek.Retry()": ek.Retry(),
        "ek.testing.SimulationFailure()": ek.testing.SimulationFailure("", 0, (), ""),
    }
    return members_of_each(things)


def commands(command, words):
    arguments = [p for p in command.params if isinstance(p, click.Argument)]
    yield " ".join([words, *map(describe_argument, arguments)])
    options = [p for p in command.params if isinstance(p, click.Option)]
    yield from sorted(f"{words} {describe_option(option)}" for option in options)
    for name, inner in sorted(getattr(command, "commands", {}).items()):
        yield from commands(inner, f"{words} {name}")


def describe_argument(argument):
    name = (argument.metavar or argument.name).upper().strip("[].") + "..." * (argument.nargs < 0)
    variable = f" ${argument.envvar}" if argument.envvar else ""
    return (name if argument.required else f"[{name}]") + variable


def describe_option(option):
    words = ["/".join(option.opts + option.secondary_opts)]
    words += [] if option.is_flag else ["VALUE"]
    words += ["required"] * option.required + [f"${option.envvar}"] * bool(option.envvar)
    if type(option.default) in (int, float, str):
        words.append(f"default {option.default!r}")
    return " ".join(words)


async def served():
    """On PostgreSQL, since some metrics are only for a cluster."""
    async with ek.open_system(postgres.shared().url(), classes=[Exhibit]) as system:
        site = Site.of(system)
        await system.lookup(Exhibit, 1).look_around()
        answers = {route: await site.get(route[1:]) for route in ROUTES}
    lines = [
        f"GET {route} {answer.status_code} {answer.headers['content-type'].partition(';')[0]}"
        for route, answer in answers.items()
    ]
    metrics = {
        f"metric {family.type} {sample.name}{{{','.join(sorted(sample.labels))}}}"
        for family in text_string_to_metric_families(answers["/metrics"].text)
        for sample in family.samples
        if sample.name.startswith("einkorn")
    }
    return lines + sorted(metrics)


def installed():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    yield from (
        f"extra {name}" for name in sorted(project["optional-dependencies"]) if name != "test"
    )
    yield from (f"fixture {name}" for name in dir(_plugin) if name.startswith("einkorn_"))
