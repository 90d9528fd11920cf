import pytest

from tests.paper.runs import Rig
from tests.venue import History, VenueServer


@pytest.fixture
def server():
    with VenueServer(History.seeded("2024-01-01", bars=45 * 24)) as server:
        yield server


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "run.db"


@pytest.fixture
def rig(server, journal):
    return Rig(server, journal)
