"""Stored mail that no class takes is not passed over in silence."""

from post import elapse

import einkorn as ek


@ek.grain
class Orphan:
    async def hear(self):
        pass


def warnings_in(caplog):
    lines = [line for line in caplog.messages if "which nothing hosts" in line]
    caplog.clear()
    return {line.partition(", which")[0] for line in lines}


async def test_it_is_named_and_counted_at_the_start_and_while_it_lasts(
    mock_clock, location, caplog
):
    expected = {"2 stored messages wait for the grain class Orphan"}
    async with ek.open_system(location, classes=[]) as system:
        await ek.tell(system.lookup(Orphan, "a").hear)
        await ek.tell_after(3600, system.lookup(Orphan, "b").hear)
        await elapse(system, 1.5)
        assert warnings_in(caplog) == expected
    async with ek.open_system(location, classes=[]) as system:
        assert warnings_in(caplog) == expected
        await elapse(system, 61)
        assert warnings_in(caplog) == expected
        assert system.statistics().unhosted == 2
    async with ek.open_system(location, classes=[Orphan]) as system:
        await elapse(system, 61)
        assert (warnings_in(caplog), system.statistics().unhosted) == (set(), 0)
