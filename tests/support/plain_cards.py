"""Says with plain objects what the manual promises of queries, unique values and history.

It imports nothing of einkorn, and knows no version: a migration is done at once, to the past too,
which is how every read must show it.
"""

import copy
import enum
import operator
from dataclasses import dataclass, field
from functools import cmp_to_key


class Suit(enum.Enum):
    HEARTS = 3
    CLUBS = 1
    SPADES = 2


@dataclass(frozen=True)
class Home:
    city: str


DEFAULTS = {"n": 0, "tag": "", "mail": "", "suit": Suit.CLUBS, "home": None, "notes": {}}
COMPARISONS = {"lt": operator.lt, "lte": operator.le, "gt": operator.gt, "gte": operator.ge}


class Taken(Exception):
    """Another card has those unique values."""


def doubled(fields):
    """Each version's migration."""
    return fields | {"n": None if fields["n"] is None else fields["n"] * 2}


def spelled(fields):
    """Text that tells 1 from 1.0, and is equal for NaN."""
    if fields is None:
        return None
    return repr(sorted((n, sorted(v.items()) if n == "notes" else v) for n, v in fields.items()))


def rank(value):
    if value is None or value != value:
        return (0 if value is None else 1, 0)
    if isinstance(value, enum.Enum):
        return (2, value.value)
    return (3 if isinstance(value, str) else 2, value)


def value_at(key, fields, path):
    if path == "home__city":
        return fields["home"] and fields["home"].city
    return key if path == "key" else fields[path]


def holds(value, how, wanted):
    if how in COMPARISONS:
        (kind, one), (other_kind, other) = rank(value), rank(wanted)
        return kind == other_kind >= 2 and COMPARISONS[how](one, other)
    if how == "startswith":
        return isinstance(value, str) and value.startswith(wanted)
    if how == "contains":
        return isinstance(value, str) and wanted in value
    is_among = rank(value) in map(rank, wanted if how == "in" else [wanted])
    return is_among != (how == "ne")


@dataclass
class Cards:
    defaults: dict = field(default_factory=lambda: dict(DEFAULTS))
    unique: tuple = ()
    pasts: dict = field(default_factory=dict)  # each key's states, oldest first; None is no state

    def past(self, key):
        return self.pasts.get(key, [None])

    @property
    def present(self):
        return {key: past[-1] for key, past in self.pasts.items() if past[-1] is not None}

    def has_duplicates(self, unique, cards):
        for paths in unique:
            exempt = [rank(value_at("", self.defaults, path)) for path in paths]
            values = [[rank(value_at(*card, path)) for path in paths] for card in cards.items()]
            claimed = [tuple(one) for one in values if one != exempt and rank(None) not in one]
            if len(set(claimed)) < len(claimed):
                return True
        return False

    def edited(self, edits):
        """The cards after these edits, one by one. Raises `Taken`."""
        cards = self.present
        for key, (fields, notes) in edits:
            old = cards.get(key, self.defaults)
            new = old | fields | {"notes": {} if notes is None else old["notes"] | notes}
            new["notes"] = {name: note for name, note in new["notes"].items() if note is not None}
            cards[key] = new
            if self.has_duplicates(self.unique, cards):
                raise Taken
        return cards

    def commit(self, cards):
        """Make these the present states. Raises `Taken`."""
        if self.has_duplicates(self.unique, cards):
            raise Taken
        for key in {*cards, *self.pasts}:
            if spelled(cards.get(key)) != spelled(self.past(key)[-1]):
                self.pasts[key] = [*self.past(key), copy.deepcopy(cards.get(key))]

    def put(self, key, fields):
        others = {other: card for other, card in self.present.items() if other != key}
        self.commit(others if fields is None else others | {key: fields})

    def erase(self, key):
        self.pasts.pop(key, None)

    def rewrite(self, change):
        self.pasts = {k: [one and change(one) for one in past] for k, past in self.pasts.items()}

    def add_field(self, name, default):
        self.defaults[name] = default
        self.rewrite(lambda fields: fields | {name: default})

    def find(self, conditions, order, limit):
        def compare(one, other):
            for name in (*order, "key"):
                first, second = (rank(value_at(*card, name.lstrip("-"))) for card in (one, other))
                if first != second:
                    return -1 if (first < second) != name.startswith("-") else 1
            return 0

        found = [
            card
            for card in self.present.items()
            if all(holds(value_at(*card, path), how, wanted) for path, how, wanted in conditions)
        ]
        return sorted(found, key=cmp_to_key(compare))[:limit]
