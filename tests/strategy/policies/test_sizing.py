import numpy as np
import pytest
from pytest import approx

from carrywise.data.series import Flows
from carrywise.strategy.account import Account
from carrywise.strategy.policies.sizing import redemption_buffers
from carrywise.units import DAY, HOUR

OPENED = 1000 * DAY
# Redemptions of 1%, 2%... 10%, each minted back the day after.
SIZES = np.arange(1, 11) / 100


def account(first_day):
    days = np.arange(-400, 400)
    level = np.full(len(days), 1e6)
    level[400 + first_day + 10 * np.arange(10)] *= 1 - SIZES
    return Account(flows=Flows("supply", OPENED + DAY * days, level, supply=True, span=DAY))


def buffers(account, days, fee=0.0015, lambda_=0.0, carry=0.05):
    times = OPENED + DAY * np.array(days)
    return redemption_buffers(account, OPENED, times, HOUR, fee, lambda_, carry)


@pytest.mark.parametrize("lambda_", [0.0, 1e-4, 3e-4, 1e-2])
@pytest.mark.parametrize("fee", [0.0015, 0.011])
def test_no_other_buffer_would_have_cost_less(fee, lambda_):
    def cost(kept, fee):
        # A day's redemption runs at an even rate, and what the buffer cannot meet is sold.
        forced = np.maximum(SIZES - kept, 0)
        return 0.05 * kept + forced @ (fee + 2 * lambda_ * SIZES * 365)

    unbought, kept = buffers(account(-200), [0], fee, lambda_)[:, 0]
    for found, spared in ((unbought, fee), (kept, 0.0)):
        assert cost(found, spared) == approx(min(cost(x, spared) for x in np.arange(121) / 1000))


def test_only_the_last_years_redemptions_count():
    days = [0, 13, 14, 119, 399]
    unbought, _ = buffers(account(10), days, lambda_=1.0)
    assert unbought == approx([0, 0, 0.01, 0.10, 0.10])
    assert not buffers(account(-390), [119], lambda_=1.0).any()


def test_without_flows_there_is_none():
    assert not buffers(Account(), [0, 1], lambda_=1.0).any()
