import signal

import pytest


@pytest.fixture(autouse=True)
def ordinary_ctrl_c():
    """A test run in the background inherits an ignored Ctrl-C."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)
