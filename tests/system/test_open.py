"""The arguments of `open_system`, and what it gives."""

import dataclasses
import math

import pytest
import trio

import einkorn as ek


@ek.actor
class Echo:
    async def echo(self, value):
        return value


COUNTS = ["max_active", "max_bytes", "max_depth", "max_items", "max_tombstones", "max_uncommitted"]


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        *[("call_timeout", bad, ValueError) for bad in (0, -1, math.inf, math.nan)],
        *[("call_timeout", bad, TypeError) for bad in (None, "30", True)],
        ("shutdown_timeout", -1, ValueError),
        ("shutdown_timeout", None, TypeError),
        *[(name, 0, ValueError) for name in COUNTS],
        *[(name, 1.5, TypeError) for name in COUNTS],
        ("classes", [int], TypeError),
        ("classes", [Echo], TypeError),
        ("classes", Echo, TypeError),
        ("provide", [Echo()], TypeError),
        ("colour", "red", TypeError),
    ],
)
async def test_a_bad_argument_is_named_before_a_store_is_made(tmp_path, name, value, error):
    with pytest.raises(error, match=name):
        async with ek.open_system(tmp_path / "store", **{name: value}):
            pass
    assert not (tmp_path / "store").exists()


@pytest.mark.parametrize(("store", "error"), [(None, TypeError), ("", ek.StoreError)])
async def test_a_store_must_be_a_place(store, error):
    with pytest.raises(error):
        async with ek.open_system(store):
            pass


async def test_a_limit_applies_to_its_own_system_alone(system):
    async with ek.open_system(":memory:", max_bytes=100) as strict:
        with pytest.raises(ek.TooLarge, match="max_bytes"):
            await (await strict.spawn(Echo)).echo(bytes(200))
        assert await (await system.spawn(Echo)).echo(bytes(200)) == bytes(200)


async def test_statistics_are_a_frozen_snapshot(system):
    echo = await system.spawn(Echo)
    before = system.statistics()
    await echo.echo(1)
    assert system.statistics().turns == before.turns + 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        before.turns = 0


async def test_a_system_leaves_no_task_behind():
    before = trio.lowlevel.current_statistics().tasks_living
    async with ek.open_system(":memory:") as system:
        await ek.tell((await system.spawn(Echo)).echo, 1)
    assert trio.lowlevel.current_statistics().tasks_living == before
