"""Each limit of docs/reference/limits.md, at or just below its edge and just past it."""

from pkgutil import resolve_name

import pytest


@pytest.fixture
def scaled(full, monkeypatch):
    """For a fixed limit that is dear to reach: only the full run meets it at its real size."""

    def scale(constant, documented, small):
        assert resolve_name(constant) == documented
        if full:
            return documented
        monkeypatch.setattr(constant, small)
        return small

    return scale
