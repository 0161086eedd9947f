"""A deleted grain's recordings go with it, and its tombstones stay."""

import json

import postgres
import pytest
import trio
from flaky_store import FlakyStore
from kept import command

import einkorn as ek


@ek.grain
class Outpatient:
    notes: str = ""

    async def write(self, text):
        self.notes = text

    async def crash(self, why):
        raise KeyError

    async def leave(self):
        ek.delete_self()


async def crash(ref):
    with pytest.raises(KeyError):
        await ref.crash("private-argument")


@pytest.mark.parametrize("key", ["ann", 7, 2**64 - 1])
@pytest.mark.parametrize("by_itself", [True, False])
async def test_a_delete_drops_that_grain_s_recordings(location, key, by_itself):
    store = await FlakyStore.open(location)
    async with ek.open_system(store) as system:
        gone, other = system.lookup(Outpatient, key), system.lookup(Outpatient, "bob")
        await crash(gone)  # before it has any state
        await gone.write("private-diagnosis")
        await crash(gone)
        await crash(other)
        await (gone.leave() if by_itself else system.delete(gone))
        await crash(gone)

        stored = [await store.tombstone(t.sequence) for t in await system.tombstones.list()]
        assert [one.recording is not None for one in stored] == [True, True, False, False]
        assert not any(
            b"private-diagnosis" in one.record + (one.recording or b"") for one in stored
        )


@pytest.mark.parametrize("kind", ["folder", "url"])
def test_no_command_reveals_a_grain_that_a_client_deleted(kind, tmp_path):
    async def main():
        async with ek.open_system(store), ek.connect(store) as client:
            for name in "ann", "bob":
                await client.lookup(Outpatient, name).write(f"private-{name}")
                await crash(client.lookup(Outpatient, name))
            await client.lookup(Outpatient, "ann").leave()

    def revealed():
        rows = command(store, "tombstones", "list", "--reveal")
        return [(row["subject"], row["replayable"], "private" in json.dumps(row)) for row in rows]

    store = tmp_path if kind == "folder" else postgres.shared().url()
    trio.run(main)
    assert revealed() == [("Outpatient/bob", True, True), ("Outpatient/ann", False, False)]
    command(store, "grains", "delete", "Outpatient", "bob")
    assert revealed() == [("Outpatient/bob", False, False), ("Outpatient/ann", False, False)]
