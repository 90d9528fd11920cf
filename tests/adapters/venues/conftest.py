import pytest

from tests.venue import History, VenueServer


@pytest.fixture
def server():
    with VenueServer(History.seeded("2024-01-01", bars=1000)) as server:
        yield server
