import postgres
import pytest
from nodes import open_nodes


@pytest.fixture
def url():
    return postgres.shared().url()


@pytest.fixture
async def nodes(url, request):
    """None is running yet. They host the `CLASSES` of the test's module."""
    async with open_nodes(url, classes=getattr(request.module, "CLASSES", None)) as nodes:
        yield nodes


@pytest.fixture
async def two(nodes):
    return await nodes.start_many(2)


@pytest.fixture
async def three(nodes):
    return await nodes.start_many(3)
