"""Connect to a `dask.distributed` cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from carrywise.errors import CarrywiseError, InputError

PATIENCE = 5  # seconds


@contextmanager
def connect(address: str, patience: float = PATIENCE) -> Iterator[Any]:
    """A client of the scheduler at `address`, once it has a worker."""
    try:
        from distributed import Client
        from distributed.comm import normalize_address
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install it with: pip install 'carrywise[dask]'"
        ) from None
    try:
        # Checked first: given no address Dask starts a cluster, and a bad one leaves a thread.
        client = Client(normalize_address(address.strip()), timeout=patience, set_as_default=False)
    except (ValueError, TypeError):
        raise InputError(
            f"--scheduler '{address}' is not an address. Write it as tcp://HOST:8786."
        ) from None
    except OSError:
        raise CarrywiseError(
            f"No Dask scheduler answered at {address} within {patience:g} s. Check the address, "
            "start one with `dask scheduler`, or leave out --scheduler."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=patience)
        except TimeoutError:
            raise CarrywiseError(
                f"The Dask scheduler at {address} has no workers. Start some with "
                f"`dask worker {address}`."
            ) from None
        yield client
