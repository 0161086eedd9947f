"""What the commands that need no node do about indexes."""

import json
from contextlib import aclosing

import pytest
import trio
from indexing import at, traces
from processes import python

from einkorn.store import Change, DropRecord, PutRecord, open_backend

pytestmark = pytest.mark.full  # each command is a process

APP = """
import enum
import einkorn as ek

class Tier(enum.Enum):
    LOW = 1
    HIGH = 2

@ek.grain
@ek.index("tier")
@ek.index("email", unique=True)
# more
class User:
    email: str = ""
    tier: Tier = Tier.LOW

    async def set(self, email: str) -> None:
        self.email = email

async def main():
    async with ek.open_system("data") as system:
        for id in (1, 2):
            await system.lookup(User, id).set(f"{id}@example.com")

if __name__ == "__main__":
    import shop, trio
    trio.run(shop.main)
"""


@pytest.fixture
def einkorn(tmp_path):
    (tmp_path / "shop.py").write_text(APP)
    python("shop.py", cwd=tmp_path)

    def run(*words, status=0):
        command = "-m", "einkorn", *words, "--store", "data", "--json"
        return json.loads(python(*command, cwd=tmp_path, status=status).stdout)

    return run


def commit(folder, change):
    async def write():
        async with aclosing(await open_backend(folder / "data", "guest")) as backend:
            assert not await backend.commit([change])

    trio.run(write)


def test_verify_holds_each_index_against_the_state(einkorn, tmp_path):
    assert einkorn("store", "verify", "--app", "shop.py")["unjudged_index_entries"] == 0
    claim = next(key for key in trio.run(at, tmp_path / "data", traces, "User") if key[:1] == b"C")
    stray = b"E\1" + bytes(20) + (7).to_bytes(8)
    records = [DropRecord(claim), PutRecord(stray, b"")]
    commit(tmp_path, Change("User", 1, slots={"email": b"\xa1x"}, records=records))
    found = einkorn("store", "verify", status=1)
    assert found["unjudged_index_entries"] == 2  # the enums
    assert found["problems"][0].endswith("has lost an entry of an index")
    assert found["problems"][1:] == [
        "User/7 has an entry of an index that nothing would remove",
        "User/1 has other values in the unique index on email",
        "User/1 has other values in the index on email",
    ]


def test_check_finds_duplicates_and_delete_takes_a_grain_out_of_its_indexes(einkorn, tmp_path):
    stricter = APP.replace("# more", '@ek.index("tier", unique=True)')
    (tmp_path / "next.py").write_text(stricter.replace("Tier = Tier.LOW", "Tier = Tier.HIGH"))
    [found] = einkorn("store", "check", "next.py", status=1)["classes"]
    assert "User/1 and User/2 have the same tier" in found["problems"][0]
    einkorn("grains", "delete", "User", "2", "--id", "--yes")
    assert len(trio.run(at, tmp_path / "data", traces, "User")) == 5
