import ipaddress
import os
import socket
from functools import cache
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


def require_loopback(host):
    if isinstance(host, bytes):
        host = host.decode()
    if host in (None, "", "localhost"):
        return
    try:
        allowed = ipaddress.ip_address(host).is_loopback
    except ValueError:
        allowed = False
    if not allowed:
        pytest.fail(f"A test tried to reach {host}. Only loopback is allowed.")


@pytest.fixture(autouse=True, scope="session")
def loopback_only():
    """Refuse any address but this machine's, before a packet or a look-up leaves."""

    def guard_connect(original):
        def connect(self, address):
            if self.family in (socket.AF_INET, socket.AF_INET6):
                require_loopback(address[0])
            return original(self, address)

        return connect

    def getaddrinfo(host, *args, original=socket.getaddrinfo, **kwargs):
        require_loopback(host)
        return original(host, *args, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(socket.socket, "connect", guard_connect(socket.socket.connect))
        patch.setattr(socket.socket, "connect_ex", guard_connect(socket.socket.connect_ex))
        patch.setattr(socket, "getaddrinfo", getaddrinfo)
        yield


@pytest.fixture(autouse=True)
def private_store(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("CARRYWISE_HOME", str(tmp_path_factory.mktemp("home")))


@pytest.fixture(scope="session")
def test_data():
    """The folder of real data, which belongs to others and is not in the repository."""
    folder = os.environ.get("CARRYWISE_TEST_DATA")
    if not folder:
        pytest.skip("CARRYWISE_TEST_DATA is not set")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def real_market(test_data):
    """`real_market("eth")`, read once."""
    from carrywise.data.files import read_market

    return cache(lambda coin: read_market(test_data / "market" / f"binance-{coin}"))
