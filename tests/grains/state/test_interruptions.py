"""An exception can come up anywhere beneath a handler: Ctrl-C, an alarm, `RecursionError`."""

import itertools
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from inspect import CO_GENERATOR

import pytest

import einkorn as ek


class Alarm(KeyboardInterrupt):
    pass


@contextmanager
def alarm_at(point):
    """Raise at one of the points where Python looks for signals: around each call."""
    points = itertools.count()

    def profile(frame, event, _):
        is_generator = frame.f_code.co_flags & CO_GENERATOR  # whose closing can raise nothing
        if "einkorn" in frame.f_globals["__name__"] and not is_generator and next(points) == point:
            raise Alarm

    sys.setprofile(profile)
    try:
        yield
    finally:
        sys.setprofile(None)


@dataclass
class Page:
    lines: list[int]


@ek.grain
class Book:
    cover: Page = ek.field(Page([]))
    pages: ek.Table[int, Page] = ek.Table()

    async def fill(self):
        self.pages = {number: Page([number]) for number in range(3)}

    async def try_out(self, edit, point, catches):
        try:
            with alarm_at(point):
                getattr(self, edit)()
        except Alarm:
            if not catches:
                raise ek.Refusal from None
        else:
            return "no alarm"

    def _change(self):
        self.cover.lines.append(-1)
        self.pages[0].lines.append(-1)
        self.pages[7] = Page([])
        del self.pages[1], self.pages[7]

    def _clear(self):
        self.pages[7] = Page([])
        del self.pages[1]
        self.pages.clear()
        self.pages[8] = Page([])

    def _assign(self):
        self.pages = {2: Page([]), 9: Page([])}

    async def mark(self):
        self.cover.lines.append(1)
        for page in self.pages.values():
            page.lines.append(1)
        self.pages[10] = Page([1])

    async def read(self):
        assert len(self.pages) == len(list(self.pages))
        assert [key for key in range(11) if key in self.pages] == sorted(self.pages)
        return self.cover.lines, {key: page.lines for key, page in self.pages.items()}


@pytest.mark.parametrize("catches", [False, True])
@pytest.mark.parametrize("edit", ["_change", "_clear", "_assign"])
async def test_later_turns_are_whole_wherever_an_exception_comes_up(edit, catches, full):
    async with ek.open_system(":memory:") as system:
        for point in itertools.count(step=1 if full else 2):
            book = system.lookup(Book, point)
            await book.fill()
            try:
                if await book.try_out(edit, point, catches) == "no alarm":
                    break
            except ek.Refusal:
                assert await book.read() == ([], {0: [0], 1: [1], 2: [2]}), point
            except RuntimeError as error:
                assert catches and "half done" in str(error)
                assert await book.read() == ([], {0: [0], 1: [1], 2: [2]}), point
            await book.mark()
            in_memory = await book.read()
            await ek.stop(book)
            assert await book.read() == in_memory, point
            assert in_memory[0][-1] == 1 and in_memory[1][10] == [1]
        assert point > 100
