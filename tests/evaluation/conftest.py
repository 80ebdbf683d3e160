import jax
import pytest


@pytest.fixture
def x64_off():
    """The precision that a newcomer has. A change to any other setting would trace all anew."""
    with jax.enable_x64(False):
        yield
