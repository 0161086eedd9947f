"""What a first call does not need is imported on first use, and is otherwise like the rest."""

import pytest
from processes import python

import einkorn as ek
from einkorn._core.codec import Codec
from einkorn._core.portable import pack_error

FIRST_CALL = """
import sys, trio, einkorn as ek

@ek.grain
class Counter:
    count: int = 0

    async def add(self, amount: int) -> None:
        self.count += amount

async def main():
    async with ek.open_system(sys.argv[1]) as system:
        await system.lookup(Counter, "a").add(1)

trio.run(main)
print(*sys.modules)
"""
NOT_NEEDED = (
    *(f"einkorn.supervision.{part}" for part in ("forks", "heap")),
    *("asyncio", "einkorn.testing", "einkorn._bridge", "einkorn.grains.cluster"),
    *("einkorn._system._client", "einkorn._system._replay", "einkorn._system.admin"),
)


@pytest.mark.parametrize("in_memory", [True, False])
def test_a_first_call_loads_no_tools_clients_or_cluster(in_memory, tmp_path):
    loaded = python("-c", FIRST_CALL, ":memory:" if in_memory else tmp_path).stdout.split()
    assert [name for name in NOT_NEEDED if name in loaded] == []
    assert ("einkorn.grains.transport" in loaded) is not in_memory


SERVING = """
import fractions, sys, trio, einkorn as ek

async def helper(): ...

@ek.grain
class Scale:
    total: fractions.Fraction = fractions.Fraction(0)

    async def add(self, amount):
        self.total += amount
        await helper()

    async def tell_and_ask(self, other):
        await ek.tell(other.add, 1)
        await other.add(1)

async def main():
    async with ek.open_system(sys.argv[1]) as system:
        before = set(sys.modules)
        scale = system.lookup(Scale, "a")
        async with trio.open_nursery() as nursery:
            for _ in range(5):
                nursery.start_soon(scale.add, fractions.Fraction(1, 3))
                nursery.start_soon(system.lookup(Scale, "b").tell_and_ask, scale)
        try:
            await scale.add(["no number"])
        except TypeError:
            print("crashed", *[name for name in set(sys.modules) - before if "einkorn" in name])

trio.run(main)
"""


def test_turns_and_crashes_load_nothing_as_there_may_be_no_descriptor_left(tmp_path):
    assert python("-c", SERVING, tmp_path).stdout.split() == ["crashed"]


def test_dir_and_import_star_have_every_public_name_from_the_start():
    program = "import einkorn; listed = dir(einkorn); from einkorn import *; print(*listed)"
    assert {*ek.__all__, "aio", "blocking"} <= set(python("-c", program).stdout.split())


def test_an_error_of_the_heap_is_rebuilt_in_a_process_that_has_not_used_the_heap():
    program = f"""
from einkorn._core.codec import Codec
from einkorn._core.portable import unpack_error
print(type(unpack_error(Codec(), {pack_error(Codec(), ek.Collected("gone"))!r})).__name__)
"""
    assert python("-c", program).stdout.strip() == "Collected"
