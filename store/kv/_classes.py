"""The records of classes: their numbers, their earlier names and their shapes."""

from collections.abc import Sequence

from .._names import adoption, names_of
from ._layout import ALIAS, CLASS_BYTES, COUNTERS_KEY, SHAPE, TYPE, Counters
from ._map import Damage, OrderedMap

# A class's name -> its number. Numbers are permanent, so one that was committed can be kept.
Numbers = dict[str, bytes]


class Classes:
    """Reads and writes the classes in a map. `numbers` is a cache, which it adds to."""

    __slots__ = ("_map", "numbers")

    def __init__(self, map: OrderedMap, numbers: Numbers) -> None:
        self._map = map
        self.numbers = numbers

    def number(self, type: str) -> bytes | None:
        """Find the number of a class, by any of its names, if it has stored something."""
        if (number := self.numbers.get(type)) is not None:
            return number
        self.read_all()
        return self.numbers.get(type)

    def add(self, type: str) -> bytes:
        """Return the number of a class, which is given now if it has none."""
        if (number := self.number(type)) is None:
            counters = Counters.read(self._map)
            counters.classes += 1
            number = self.numbers[type] = counters.classes.to_bytes(CLASS_BYTES)
            self._map.put(TYPE + self.current_name(type).encode(), number)
            self._map.put(COUNTERS_KEY, counters.body())
        return number

    def current_name(self, type: str) -> str:
        """Read the name that a class has now. Unlike its number, that can change."""
        current = self._map.get(ALIAS + type.encode())
        return type if current is None else current.decode()

    def aliases(self) -> dict[str, str]:
        if self._map.first(ALIAS) is None:  # every commit asks, and most stores have none
            return {}
        return {key[1:].decode(): name.decode() for key, name in self._map.items(ALIAS)}

    def read_all(self) -> tuple[Numbers, dict[str, str]]:
        """Read the numbers by the classes' current names, and the aliases. None may be missing."""
        numbers = {key[1:].decode(): number for key, number in self._map.items(TYPE)}
        aliases, counters = self.aliases(), Counters.read(self._map)
        if (len(numbers), len(aliases)) != (counters.classes, counters.aliases):
            raise Damage("the record of a class is missing")
        self.numbers.update(numbers)
        self.numbers.update({old: numbers[new] for old, new in aliases.items() if new in numbers})
        return numbers, aliases

    def by_number(self) -> dict[bytes, str]:
        return {number: type for type, number in self.read_all()[0].items()}

    def shapes(self) -> dict[str, bytes]:
        shapes = {key[1:].decode(): shape for key, shape in self._map.items(SHAPE)}
        if len(shapes) != Counters.read(self._map).shapes:
            raise Damage("the shape of a class is missing")
        return shapes

    def put_shape(self, type: str, data: bytes, expected: bytes | None) -> bool:
        key = SHAPE + self.current_name(type).encode()
        if self._map.get(key) != expected:
            return False
        self._map.put(key, data)
        if expected is None:
            counters = Counters.read(self._map)
            counters.shapes += 1
            self._map.put(COUNTERS_KEY, counters.body())
        return True

    def adopt(self, type: str, aliases: Sequence[str]) -> None:
        numbers, known = self.read_all()
        after, renamed = adoption(known, numbers, type, aliases)
        if after == known:
            return
        shapes, names = self.shapes(), names_of(type, after)
        for name in known.keys() | after.keys():
            self._map.set(ALIAS + name.encode(), after[name].encode() if name in after else None)
        if renamed is not None:
            self._map.pop(TYPE + renamed.encode())
            self._map.put(TYPE + type.encode(), numbers[renamed])
        kept = next((shapes[name] for name in (renamed, *names) if name in shapes), None)
        for name in names:
            self._map.set(SHAPE + name.encode(), kept if name == type else None)
        counters = Counters.read(self._map)
        counters.aliases = len(after)
        counters.shapes = len(shapes.keys() - names) + (kept is not None)
        self._map.put(COUNTERS_KEY, counters.body())
