import pytest


@pytest.fixture
def recording(monkeypatch):
    """GAMSPy then keeps the code that it makes, and starts no GAMS."""
    pytest.importorskip("gamspy", reason="GAMSPy is not installed")
    from tests.hosts.gams.recorder import Recorder

    monkeypatch.setattr("gamspy._container.create_execution_engine", Recorder)
