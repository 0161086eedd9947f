import pytest

import einkorn as ek


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
async def host(store):
    async with ek.open_system(store, shutdown_timeout=0.2) as system:
        yield system


@pytest.fixture
async def client(host, store):
    async with ek.connect(store) as client:
        yield client
