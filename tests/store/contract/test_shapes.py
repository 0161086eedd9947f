"""The one suite that every back end passes, continued: the shapes of classes."""

import pytest
import trio
from store_calls import quietly

from einkorn._core.errors import SchemaError, StoreError, StoreLocked
from einkorn.store import Change, backup, copy_store, verify

SHAPES = {"A": b"the-shape-of-a", "Never stored \N{EAR OF RICE}": b"\0" * 100_000}


async def put_all(backend, shapes):
    for type, shape in shapes.items():
        assert await backend.put_shape(type, shape, None)


async def test_a_shape_is_set_only_over_the_expected_one_and_lasts(location, opened):
    async with opened(location) as backend:
        assert await backend.shapes() == {}
        assert not await backend.put_shape("A", b"1", b"")
        assert await backend.put_shape("A", b"", None)
        assert not await backend.put_shape("A", b"2", None)
        assert await backend.put_shape("A", b"2", b"")
        assert not await backend.put_shape("A", b"3", b"1")
    async with opened(location, "read") as backend:
        assert await backend.shapes() == {"A": b"2"}
        assert await backend.types() == []


@pytest.mark.parametrize(
    ("shaped", "stored", "kept"),
    [("ABC", "B", "B"), ("ABC", "C", "C"), ("ABC", "", "C"), ("AC", "B", "C"), ("AB", "", "A")],
)
async def test_an_adoption_keeps_the_shape_of_what_is_stored(backend, shaped, stored, kept):
    await put_all(backend, {type: type.encode() for type in (*shaped, "Z")})
    await backend.commit([Change(type, 1, version=1) for type in stored])
    await backend.adopt("C", ["B", "A"])
    assert await backend.shapes() == {"C": kept.encode(), "Z": b"Z"}
    assert await backend.put_shape("A", b"by an earlier name", kept.encode())
    assert await backend.aliases() == {"A": "C", "B": "C"}
    await backend.adopt("B", ["C"])
    assert await backend.aliases() == {"A": "B", "C": "B"}
    assert await backend.shapes() == {"B": b"by an earlier name", "Z": b"Z"}


async def test_a_refused_adoption_keeps_both_shapes(backend):
    await put_all(backend, {"A": b"a", "B": b"b"})
    await backend.commit([Change(type, 1, version=1) for type in "AB"])
    with pytest.raises(SchemaError):
        await backend.adopt("B", ["A"])
    assert await backend.shapes() == {"A": b"a", "B": b"b"}


async def test_one_of_several_nodes_that_have_yet_to_join_sets_a_shape(url, opened):
    won = []

    async def put(backend, shape):
        if await backend.put_shape("A", shape, None):
            won.append(shape)

    async with opened(url, "node") as one, opened(url, "node") as two:
        async with trio.open_nursery() as nursery:
            for n in range(6):
                nursery.start_soon(put, (one, two)[n % 2], b"%d" % n)
        assert [(await one.shapes())["A"]] == won


async def test_a_node_sets_no_shape_while_another_process_has_the_store_to_itself(url, opened):
    async with opened(url, "host", dead_after=1), opened(url, "node") as node:
        with pytest.raises(StoreLocked, match="in use by process"):
            await node.put_shape("A", b"1", None)
        assert await node.shapes() == {}


async def test_copies_and_backups_have_the_shapes(folder, url, opened, tmp_path):
    async with opened(folder) as backend:
        await put_all(backend, SHAPES)
        await backend.commit([Change("A", 1, version=1)])
    backup(folder, tmp_path / "backup")
    await copy_store(str(folder), url, quietly)
    await copy_store(url, str(tmp_path / "back"), quietly)
    for copy in tmp_path / "backup", url, tmp_path / "back":
        async with opened(copy, "read") as backend:
            assert (await backend.shapes(), await backend.types()) == (SHAPES, ["A"])
    assert verify(tmp_path / "back").ok


@pytest.mark.parametrize("part", [b"the-shape-of-a", b"FNever stored"])
async def test_a_damaged_shape_never_passes_for_none(folder, opened, alter, part):
    async with opened(folder) as backend:
        await put_all(backend, SHAPES)
    alter(folder, part, b"G")
    assert not verify(folder).ok
    async with opened(folder, "read") as backend:
        with pytest.raises(StoreError, match=r"damaged.*shape"):
            await backend.shapes()
