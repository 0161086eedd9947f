"""Random workflows, as trees of parts. A run follows each part of its tree at most once."""

import random
from dataclasses import dataclass, field

DESKS, BOOKS = (
    ["ann", 2, "cy"],
    ["x", 1],
)  # the grains that run them, and that they call
SIZES = {"one": 1, "two": 2}  # of the semaphores

_WAYS = {
    "step": ["plain"] * 4 + ["crashes", "hangs", "hopeless", "refuses", "streams", "follows"],
    "call": ["plain", "plain", "own", "atomic", "refused"],
    "send": ["tell", "tell", "reminder", "write", "write"],
    "read": ["now", "log", "query"],
    "sleep": ["plain"],
    "wait": ["signalled", "signalled in a transaction", "in vain"],
}
_LEAVES = ["step", "step", "step", "call", "call", "send", "send", "read", "sleep", "wait"]
_TREES = ["series", "together", "race", "within", "hold", "hold", "guard", "guard", "child"]
_TIMES = 0, 0, 0.004, 0.02, 0.1
_DEPTH = 3


@dataclass(eq=False)
class Part:
    id: int
    kind: str
    desk: object  # of its run
    way: str = "plain"
    takes: float = 0.0  # or its timeout
    book: object = None
    parts: list["Part"] = field(default_factory=list)

    def __str__(self):
        return f"the {self.kind} {self.id}"

    def outline(self):
        inner = f" [{', '.join(part.outline() for part in self.parts)}]" if self.parts else ""
        way = "" if self.way == "plain" else f" {self.way}"
        return f"{self.kind} {self.id}{way}{f' {self.takes}s' if self.takes else ''}{inner}"


class Planner:
    def __init__(self):
        self.parts = {}

    def add(self, kind, desk, way="plain", takes=0.0, parts=()):
        part = Part(len(self.parts), kind, desk, way, takes, random.choice(BOOKS), list(parts))
        self.parts[part.id] = part
        return part

    def run(self):
        """Plan a run that the scenario starts. Some have a step that parks them."""
        desk = random.choice(DESKS)
        parts = [self._part(desk, _DEPTH, True) for _ in range(random.randint(1, 3))]
        if random.random() < 0.15:
            broken = self.add("step", desk, "broken")
            held = self.add("hold", desk, "one", parts=[broken])
            parts.insert(random.randint(0, len(parts)), random.choice((broken, held)))
        return self._run(desk, parts)

    def probe(self):
        """Plan a run that needs every place of every semaphore at once."""
        part = self.add("step", desk := DESKS[0])
        for name, size in SIZES.items():
            for _ in range(size):
                part = self.add("hold", desk, name, parts=[part])
        return self._run(desk, [part])

    def _run(self, desk, parts):
        """Its last part is the clean-up after a cancel."""
        way = random.choice(("plain", "plain", "gives up quietly"))
        return self.add("run", desk, way, parts=[*parts, self._clean_up(desk)])

    def _clean_up(self, desk):
        kind, way = random.choice([("step", "plain")] * 3 + [("call", "plain"), ("send", "tell")])
        return self.add(kind, desk, way, random.choice(_TIMES))

    def _part(self, desk, depth, may_hold):
        if random.random() >= depth * 0.24:
            kind = random.choice(_LEAVES)
            return self.add(kind, desk, random.choice(_WAYS[kind]), random.choice(_TIMES))

        def some(count, desk=desk, may_hold=may_hold):
            return [self._part(desk, depth - 1, may_hold) for _ in range(count)]

        match kind := random.choice(_TREES):
            case "hold" if may_hold:  # one inside another could deadlock
                name = random.choice(("one", "one", "two"))
                inner = [
                    self.add("step", desk, takes=0.02),
                    *some(random.randint(0, 1), desk, False),
                ]
                return self.add(kind, desk, name, parts=inner)
            case "together" | "race":
                way = random.choice(("plain", "gathered")) if kind == "together" else "plain"
                return self.add(kind, desk, way, parts=some(random.randint(2, 3)))
            case "within":
                return self.add(kind, desk, takes=random.choice((0.015, 0.06, 0.4)), parts=some(2))
            case "guard":
                (inner,) = some(1)
                if random.random() < 0.4:  # long enough for its grain to be passivated
                    inner = self.add("sleep", desk, takes=0.15)
                return self.add(kind, desk, parts=[inner, self._clean_up(desk)])
            case "child":
                other, way = random.choice(DESKS), random.choice(("plain", "plain", "cancelled"))
                return self.add(kind, desk, way, parts=[self._run(other, some(2, other))])
        return self.add("series", desk, parts=some(2))
