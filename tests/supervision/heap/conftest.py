import pytest

import einkorn as ek


@pytest.fixture
def heap():
    return ek.Heap()


@pytest.fixture
def closed():
    """The names of the things that have been closed, in order."""
    return []


@pytest.fixture
def Thing(closed):
    @ek.managed
    class Thing:
        def __init__(self, name, hook=None, **attributes):
            self.name, self.hook = name, hook
            for key, value in attributes.items():
                setattr(self, key, value)

        def on_close(self):
            closed.append(self.name)
            if self.hook is not None:
                self.hook(self)

    return Thing
