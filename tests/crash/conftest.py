import logging

import pytest


@pytest.fixture(autouse=True)
def _quiet():
    """Thousands of recoveries would log more than anyone could read."""
    logging.disable()
    yield
    logging.disable(logging.NOTSET)
