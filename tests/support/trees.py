"""Supervision trees whose children write their starts and stops in a shared diary."""

import trio

import einkorn as ek


class Diary(list):
    def __init__(self):
        self.bad_starts = {}  # how many more starts of that child fail
        self.slow_starts = {}
        self.slow_stops = {}

    def take(self):
        entries, self[:] = " ".join(self), []
        return entries


@ek.actor
class Leaf:
    """Writes +name when it has started, !name when it could not, and -name when it has stopped."""

    def __init__(self, diary, name):
        self.diary, self.name = diary, name

    async def on_start(self):
        await trio.sleep(self.diary.slow_starts.get(self.name, 0))
        await trio.lowlevel.checkpoint_if_cancelled()
        if self.diary.bad_starts.get(self.name):
            self.diary.bad_starts[self.name] -= 1
            self.diary.append(f"!{self.name}")
            raise OSError(f"{self.name} cannot start")
        self.diary.append(f"+{self.name}")

    async def on_stop(self, exit):
        try:
            await trio.sleep(self.diary.slow_stops.get(self.name, 0))
        finally:
            self.diary.append(f"-{self.name}")

    async def ping(self):
        return self.name

    async def nap(self, seconds):
        await trio.sleep(seconds)
        return "rested"

    async def crash(self):
        raise ValueError("on request")

    async def terminate(self, code):
        ek.terminate(code)

    async def abandon(self):
        ek.abandon()


def leaf(diary, name, **options):
    return ek.child(Leaf, args=(diary, name), **options)


def leaves(diary, names, **options):
    return {name: leaf(diary, name, **options) for name in names}


def tree(members, strategy="one_for_one", **options):
    return ek.supervisor(strategy, **options)(type("Tree", (), members))


async def lifecycles(root):
    return " ".join(child.lifecycle for child in (await ek.status(root)).children)
