import pytest

from tests.support.figures import watch_figures


@pytest.fixture
def drawn(monkeypatch):
    return watch_figures(monkeypatch)
