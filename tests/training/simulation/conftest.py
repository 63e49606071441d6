import pytest


@pytest.fixture(scope="session")
def rt():
    """Sionna RT, or a skip that says what to install."""
    return pytest.importorskip("corf_fast.training.simulation.engine", exc_type=ImportError).rt
