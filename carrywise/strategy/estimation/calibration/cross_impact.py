"""How trading in one market of a book moves the basis of another."""

import math
from collections.abc import Mapping
from itertools import combinations

import numpy as np

from carrywise.data.book import Book
from carrywise.strategy.estimation.liquidity import (
    BP,
    FEWEST_FLOWS,
    FLOW_WINDOW,
    MILLION,
    Coefficient,
)
from carrywise.units import Floats

_NONE = Coefficient(0.0, 0.0, 0.0, "assumed", "none")
# A leg by its kind, and by its market's name or, as a coin has one spot price, its coin.
_Leg = tuple[str, str]


def cross_impact(
    book: Book, spot_mu: Mapping[str, Coefficient]
) -> dict[tuple[int, int], Coefficient]:
    """For each pair of markets, the bp by which a million put into one lowers the other's basis.

    Each leg's part is measured where its taker flow is known. Otherwise buying a coin is assumed to
    move all its bases as it moves its own, by `spot_mu`, and nothing else to cross over. The model
    needs a symmetric matrix, so the two directions are averaged.
    """
    recent, members = book[book.row(book.time[-1] - FLOW_WINDOW + 1) :], book.members
    flows = _taker_flows(recent)
    basis = np.where(recent.panel("stale", 1.0) > 0, np.nan, recent.panel("basis")) / BP
    measured = [_regress(own, flows) for own in basis.T]

    def parts(moved: int, traded: int) -> list[Coefficient]:
        coin = members[traded].coin
        usual = spot_mu.get(coin, _NONE) if coin == members[moved].coin else _NONE
        return [
            measured[moved].get(("perp", members[traded].name), _NONE),
            measured[moved].get(("spot", coin), usual._replace(kind="assumed")),
        ]

    found = {}
    for i, j in combinations(range(len(members)), 2):
        both = [*parts(i, j), *parts(j, i)]
        kinds = {part.kind for part in both}
        kind = kinds.pop() if len(kinds) == 1 else "partly measured"
        ends = np.sum([part[:3] for part in both], axis=0) / 2
        source = "one coin" if members[i].coin == members[j].coin else "two coins"
        found[i, j] = Coefficient(*ends.tolist(), kind, source)  # type: ignore[call-arg]
    return found


def _taker_flows(book: Book) -> dict[_Leg, Floats]:
    """Millions a bar, signed so that what the carry trade does is negative."""
    flows: dict[_Leg, Floats] = {}
    for leg, sign in (("perp", 1), ("spot", -1)):
        net = 2 * book.panel(f"{leg}_taker_buy") - book.panel(f"{leg}_volume")
        for member, flow in zip(book.members, (net * book.panel("spot")).T, strict=True):
            if np.count_nonzero(np.nan_to_num(flow)) >= max(FEWEST_FLOWS, len(flow) / 2):
                owner = member.name if leg == "perp" else member.coin
                flows.setdefault((leg, owner), sign * flow / MILLION)
    return flows


def _regress(basis: Floats, flows: Mapping[_Leg, Floats]) -> dict[_Leg, Coefficient]:
    """The change in one basis on its level and on every leg's flow, with White's errors."""
    table = np.column_stack([*(flow[1:] for flow in flows.values()), basis[:-1], basis[1:] ** 0])
    change = np.diff(basis)
    good = np.isfinite(table).all(axis=1) & np.isfinite(change)
    if not flows or good.sum() < FEWEST_FLOWS + len(flows):
        return {}
    from statsmodels.regression.linear_model import OLS

    fit = OLS(change[good], table[good]).fit(cov_type="HC1")
    return {
        leg: Coefficient(slope, low, high, "measured", "signed taker flow against the basis")
        for leg, slope, (low, high) in zip(flows, fit.params, fit.conf_int(), strict=False)
        if math.isfinite(low)
    }
