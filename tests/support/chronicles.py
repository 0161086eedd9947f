"""A grain class that keeps history, and ways to read it."""

from contextvars import ContextVar

import einkorn as ek

USER = ek.propagate(ContextVar("chronicles.user"))
KEEP = 1000


@ek.grain
@ek.history(keep=KEEP)
class Order:
    total: int = 0
    note: str = ""
    lines: ek.Table[object, int] = ek.Table()

    async def add(self, amount=1):
        self.total += amount
        return ek.context().message_id

    async def write(self, note):
        self.note = note

    async def put(self, lines, remove=(), clear=False):
        if clear:
            self.lines.clear()
        self.lines.update(lines)
        for key in remove:
            del self.lines[key]

    async def read(self):
        return self.total, self.note, list(self.lines.items())

    async def refuse(self):
        self.total += 1
        raise ek.Refusal

    async def close(self):
        ek.delete_self()

    async def pass_on(self, key):
        await ek.tell(ek.lookup(Order, key).add)

    async def ask(self, key):
        await ek.lookup(Order, key).add()

    @ek.atomic
    async def run(self, calls, fails=False):
        """Makes each (key, method, arguments) in one transaction."""
        self.total += 1
        for key, method, *arguments in calls:
            await getattr(ek.lookup(Order, key), method)(*arguments)
        if fails:
            raise ek.Refusal
        return ek.context().message_id


def fields(state):
    """What `Order.read` gives, of a detached instance."""
    return state and (state.total, state.note, list(state.lines.items()))


async def revisions(source, ref):
    """Oldest first."""
    return [revision async for revision in source.history(ref)][::-1]


async def take(feed, count):
    return [await anext(feed) for _ in range(count)]


def brief(revisions):
    return [(one.key, one.number, one.kind, one.state and one.state.total) for one in revisions]
