"""What someone who reads tombstones, and has never seen the code, needs from them."""

import pytest

import einkorn as ek


@ek.actor
class Quitter:
    async def quit(self, code: int) -> None:
        ek.terminate(code)


async def test_an_exit_code_is_on_the_tombstone(location):
    async with ek.open_system(location) as system:
        await (await system.spawn(Quitter)).quit(3)
        await ek.testing.settle(system)
        [tombstone] = await system.tombstones.list()
    assert (tombstone.reason, tombstone.error_message) == ("abnormal", "Exited (code 3)")


async def test_a_sequence_number_cannot_be_classified():
    async with ek.open_system(":memory:") as system:
        with pytest.raises(TypeError, match="Tombstone, not int"):
            system.tombstones.classify(3)
