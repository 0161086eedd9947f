"""Random releases of a grain and its value class: each is refused, or reads every value rightly.

The model knows nothing of stored names. It gives each field an identity, which a declared rename
keeps, and remembers what was last written to each identity.
"""

import gc
import itertools
import random
from dataclasses import dataclass, replace

import pytest
from releases import call, contents, releasing, sack

import einkorn as ek
from einkorn.store import MemoryBackend

# For each annotation: the source of its default, and what it allows.
TYPES = {
    "int": ("0", (int,)),
    "ek.u64": ("0", (int,)),
    "float": ("0", (float, int)),
    "str": ("''", (str,)),
    "int | None": ("0", (type(None), int)),
    "ek.Table[int, int]": ("ek.Table()", (dict,)),
}
PLAIN = ["int", "float", "str", "int | None"]
WIDER = {"int": ["float", "int | None"], "ek.u64": ["int"]}
KEYS = "abcd"


@dataclass(frozen=True)
class Field:
    identity: int
    name: str
    type: str


@dataclass(frozen=True)
class Class:
    fields: tuple[Field, ...] = ()
    renamed: tuple[tuple[str, str], ...] = ()
    removed: tuple[str, ...] = ()

    def members(self):
        return "".join(f"{f.name}: {f.type} = {TYPES[f.type][0]}\n" for f in self.fields)

    def declared(self):
        return f"renamed={dict(self.renamed)}, removed={list(self.removed)}"

    def looks(self):
        return sorted((f.name, f.type) for f in self.fields), sorted(self.renamed)

    def changed(self, old, new):
        return replace(self, fields=tuple(new if f == old else f for f in self.fields))

    def without(self, field):
        renamed = tuple(pair for pair in self.renamed if pair[1] != field.name)
        return replace(self, fields=tuple(f for f in self.fields if f != field), renamed=renamed)


@dataclass(frozen=True)
class Release:
    grain: Class
    value: Class
    module: str = "models"  # of the value class
    converted: tuple[int, ...] = ()  # the field that each migration has turned into text

    def looks(self):
        return self.grain.looks(), self.value.looks(), self.module, self.converted

    def load(self, release):
        for module in ("models", "more_models"):
            release(module=module)
        body = "".join(f"    {line}\n" for line in self.value.members().splitlines())
        value = (
            f"@dataclass\nclass Line:\n{body}    pass\nek.register(Line, {self.value.declared()})"
        )
        release(value, module=self.module)
        names = {f.identity: f.name for f in self.grain.fields}
        migrate = f"""
            def migrate(version, fields):
                for name in {[names[identity] for identity in self.converted]}[version - 1:]:
                    fields[name] = repr(fields[name]) if fields.get(name) else ""
                return fields
        """
        persist = self.grain.declared()
        persist += f", version={len(self.converted) + 1}, migrate=migrate" * bool(self.converted)
        grain = sack(self.grain.members() + "line: Line | None = None", persist)
        return release(f"from {self.module} import Line", migrate, grain)


class Model:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.numbers = itertools.count(1)
        self.accepted = []
        self.last_names = {"grain": {}, "value": {}}  # by identity, in the order of their last use
        self.stored = {}  # by key: the version, the grain's values and those of its Line
        self.may_be_refused = False  # even a harmless change, since a release was gone back to

    def first_release(self):
        release = Release(Class(), Class())
        for part in ("grain", "value") * 2:
            release = replace(release, **{part: self.add(getattr(release, part), part)[0]})
        return release

    def next_release(self):
        """Gives it, and whether it has to be accepted."""
        now = self.accepted[-1]
        if (choice := self.random.random()) < 0.15:
            return self.random.choice(
                [r for r in self.accepted if r.converted == now.converted]
            ), True
        if choice < 0.22:
            new, harmless = replace(now, module=self.random.choice(["models", "more_models"])), True
        else:
            part = self.random.choice(["grain", "value"])
            cls = replace(getattr(now, part), removed=())
            free = [f for f in cls.fields if f.identity not in now.converted]
            changes = [self.remove, self.substitute, self.rename, self.misname, self.swap]
            changes = [self.add, *[*changes, self.widen, self.retype] * (len(free) > 1)]
            # After going back, a migration would also have to convert what the newer code stored.
            if part == "grain" and free and choice < 0.3 and not self.may_be_refused:
                return self.migrate(now, self.random.choice(free))
            self.random.shuffle(free)
            cls, harmless = self.random.choice(changes)(cls, part, *free)
            new = replace(now, **{part: cls})
        # Nothing tells code that is the same as an earlier release from that release.
        earlier = next((r for r in self.accepted if r.looks() == new.looks()), None)
        return earlier or new, harmless and not self.may_be_refused

    def new_name(self, cls, part):
        """Gives it, and whether no field has ever had it."""
        used = sorted(set(self.last_names[part].values()) - {f.name for f in cls.fields})
        if used and self.random.random() < 0.4:
            return self.random.choice(used), False
        return f"f{next(self.numbers)}", True

    def add(self, cls, part, *_):
        name, is_fresh = self.new_name(cls, part)
        present = {f.identity for f in cls.fields}
        back = [i for i, last in self.last_names[part].items() if last == name and i not in present]
        identity = back[-1] if back else next(self.numbers)
        field = Field(identity, name, self.random.choice(list(TYPES) if part == "grain" else PLAIN))
        return replace(cls, fields=(*cls.fields, field)), is_fresh

    def remove(self, cls, part, field, *_):
        return cls.without(field), part == "grain"

    def substitute(self, cls, part, field, *_):
        added, harmless = self.add(cls, part)
        return replace(added.without(field), removed=(field.name,)), harmless and part == "grain"

    def rename(self, cls, part, field, *_):
        name, is_fresh = self.new_name(cls, part)
        first = next((old for old, new in cls.renamed if new == field.name), field.name)
        others = [pair for pair in cls.renamed if pair[1] != field.name and pair[0] != first]
        cls = replace(cls, renamed=(*others, (first, name)))
        is_plain = first == field.name and len(others) == len(cls.renamed) - 1
        return cls.changed(
            field, replace(field, name=name)
        ), is_fresh and is_plain and part == "grain"

    def misname(self, cls, part, field, *_):
        new = replace(field, name=self.new_name(cls, part)[0])
        return replace(cls.without(field), fields=(*cls.without(field).fields, new)), False

    def swap(self, cls, part, one, other, *_):
        if {one.name, other.name} & {name for pair in cls.renamed for name in pair}:
            return cls, False
        cls = replace(cls, renamed=(*cls.renamed, (one.name, other.name), (other.name, one.name)))
        cls = cls.changed(one, replace(one, name=other.name))
        return cls.changed(other, replace(other, name=one.name)), part == "grain"

    def widen(self, cls, part, field, *_):
        wider = self.random.choice(WIDER.get(field.type, [field.type]))
        return cls.changed(field, replace(field, type=wider)), True

    def retype(self, cls, part, field, *_):
        other = self.random.choice(list(TYPES) if part == "grain" else PLAIN)
        return cls.changed(field, replace(field, type=other)), False

    def migrate(self, now, field):
        grain = now.grain.changed(field, replace(field, type="str"))
        new = replace(now, grain=grain, converted=(*now.converted, field.identity))
        return new, True

    def accept(self, release):
        self.may_be_refused |= release in self.accepted[:-1] and release != self.accepted[-1]
        self.accepted.append(release)
        for part, names in self.last_names.items():
            for field in getattr(release, part).fields:
                names.pop(field.identity, None)
                names[field.identity] = field.name

    def value_for(self, field):
        kind, number = self.random.choice(TYPES[field.type][1]), next(self.numbers)
        values = {int: number, float: number + 0.5, str: f"s{number}", dict: {number: 1, 0: number}}
        return values.get(kind)

    def load(self, key, release):
        """Gives the values of a grain and of its Line, after the migrations that are due."""
        migrations, own, line = self.stored.get(key, (len(release.converted), {}, None))
        for identity in release.converted[migrations:]:
            own[identity] = repr(own[identity]) if own.get(identity) else ""
        if line is not None and migrations < len(release.converted):
            kept = {field.identity for field in release.value.fields}
            line = {identity: value for identity, value in line.items() if identity in kept}
        self.stored[key] = len(release.converted), own, line
        return own, line


async def write(model, release, module, ref, key):
    own, _ = model.load(key, release)
    own |= {field.identity: model.value_for(field) for field in release.grain.fields}
    line = {field.identity: model.value_for(field) for field in release.value.fields}
    model.stored[key] = len(release.converted), own, line
    instance = module.Line(**{field.name: line[field.identity] for field in release.value.fields})
    await ref.put(line=instance, **{f.name: own[f.identity] for f in release.grain.fields})


async def read(model, release, ref, key, *, is_new):
    own, line = model.load(key, release)
    found = [(field, await ref.get(field.name), own) for field in release.grain.fields]
    if line is not None:
        instance = await ref.get("line")
        found += [(field, getattr(instance, field.name), line) for field in release.value.fields]
    for field, value, values in found:
        default, allowed = TYPES[field.type]
        assert value == values.get(field.identity, eval(default)), (key, field)
        assert isinstance(value, allowed) or not is_new, (key, field)


async def play(seed, location, release_module):
    model, refusals = Model(seed), 0
    release, must_open = model.first_release(), True
    for step in range(14):
        module, before = release.load(release_module), step and await contents(location)
        print(step, release)
        try:
            await call(location, module.Sack, "run", "", key="idle")
        except ek.SchemaError as error:
            print("refused:", error)
            assert not must_open and await contents(location) == before
            refusals += 1
        else:
            is_new = release not in model.accepted
            model.accept(release)
            async with ek.open_system(location, classes=[module.Sack]) as system:
                for key in model.random.sample(KEYS, 3):
                    await read(model, release, system.lookup(module.Sack, key), key, is_new=is_new)
                await write(model, release, module, system.lookup(module.Sack, key), key)
        release, must_open = model.next_release()
    return refusals


@pytest.mark.parametrize("batch", range(4))
async def test_each_release_is_refused_or_reads_every_stored_value(batch, full):
    seeds = range(batch, 400 if full else 20, 4)
    refusals = 0
    for seed in seeds:
        print("seed", seed)
        gc.collect()  # the codec looks through every class that lingers
        with releasing() as release:
            refusals += await play(seed, MemoryBackend(), release)
    assert 0 < refusals < 7 * len(seeds)


async def test_that_holds_on_every_store(location):
    with releasing() as release:
        await play(0, location, release)
