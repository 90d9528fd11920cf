"""Seeded synthetic markets, and their names: `synthetic:KIND,KEY=VALUE,...`."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from carrywise.backtests.bootstrap import Bootstrap
from carrywise.backtests.processes import (
    DT,
    Calibrated,
    Jumps,
    Paper,
    Process,
    Regimes,
    by_settlement,
    hourly_market,
    stationary_noise,
)
from carrywise.data.market import Market
from carrywise.errors import InputError, suggest
from carrywise.settings import parse_pairs
from carrywise.strategy.calibration import Calibration, calibrate
from carrywise.strategy.model import Model
from carrywise.units import HOUR, YEAR, Floats

Loader = Callable[[str], Market]


def eth_like(seed: int = 0, years: float = 4.0) -> Market:
    """Hourly bars like ETH's: a noisy basis over a slow funding cycle that turns negative."""
    rng = np.random.default_rng(seed)
    bars = round(years * YEAR / HOUR)

    def wander(kappa: float, deviation: float) -> Floats:
        return deviation * stationary_noise(rng, bars, math.exp(-kappa * DT))

    premium = -1.5e-4 + wander(4.0, 5e-4) + wander(150.0, 2.5e-4)
    basis = premium + wander(8000.0, 2.5e-4)
    volatility = 0.7 * np.exp(wander(12.0, 0.3))
    shocks = rng.standard_t(5, bars) * math.sqrt(3 / 5)
    spot = 2000 * np.exp(np.cumsum(volatility * math.sqrt(DT) * shocks))
    # The venues' rule: the mean premium, pulled toward 0.01% by up to 0.05%.
    average = by_settlement(premium).mean(axis=1)
    activity = volatility / 0.7 * np.exp(wander(2000.0, 0.5)) / spot
    return hourly_market(
        spot,
        perp=spot * (1 + basis),
        mark=spot * (1 + premium),
        rate=average + np.clip(1e-4 - average, -5e-4, 5e-4),
        spot_volume=4e7 * activity,
        perp_volume=2.5e8 * activity,
        coin="ETH",
        origin={"synthetic": f"ETH-like, seed {seed}"},
    )


class Eth(Process):
    """The markets of `eth_like`."""

    kind = "eth"

    def describe(self) -> str:
        return (
            "The markets are made to look like ETH, with a slow funding cycle that turns negative "
            "and a fat-tailed price. They have no halts or crashes of the basis."
        )

    def _draw(self) -> Market:
        return eth_like(self.seed, self.years)


KINDS: dict[str, type[Process]] = {
    kind.kind: kind for kind in (Eth, Paper, Jumps, Regimes, Bootstrap, Calibrated)
}


def named_market(name: str, load: Loader) -> Market:
    """The market that a name beginning with `synthetic` stands for."""
    return named_process(name, load).draw()


def named_process(name: str, load: Loader | None = None) -> Process:
    """The process in such a name. `load` reads a market that `from=` names."""
    prefix, _, text = name.partition(":")
    if prefix != "synthetic":
        raise InputError(
            f"'{name}' is one history, and many draws need a synthetic market. Resample it, "
            f"with synthetic:bootstrap,from={name}"
        )
    # A comma in a path belongs to the path, unless a setting follows it.
    head, *pairs = re.split(
        r",(?=\s*[\w-]+\s*=)", text if "=" not in text.split(",")[0] else f",{text}"
    )
    word = head.strip().lower() or Eth.kind
    if word not in KINDS:
        raise InputError(
            f"There is no synthetic market '{head}'. {suggest(word, KINDS)} Name one as "
            "synthetic:KIND,seed=3,years=2."
        )
    kind, settings = KINDS[word], dict[str, Any](parse_pairs(pairs, "The market's setting"))
    source = settings.pop("from", "")
    if kind in (Bootstrap, Calibrated):
        if not source:
            raise InputError(f"Name the market to draw from, as in synthetic:{word},from=FOLDER.")
        settings = _from_market(kind, source, load) | settings
    elif source and issubclass(kind, Paper):
        settings = Model.load(source).model_dump(include={"kappa", "m", "c", "q"}) | settings
    elif source:
        raise InputError(f"synthetic:{word} is drawn from nothing. Leave out from=.")
    return kind(**settings)


def _from_market(kind: type[Process], source: str, load: Loader | None) -> dict[str, Any]:
    path = Path(source)
    if kind is Calibrated and (
        path.suffix.lower() == ".json" or (path / "calibration.json").is_file()
    ):
        return {"source": Calibration.load(path)}
    if load is None:
        raise InputError(f"Read {source} with load_market, and pass {kind.__name__}(source=...).")
    market = load(source)
    if kind is Bootstrap:
        return {"source": market}
    calibration, returns = calibrate(market), np.diff(np.log(market.spot))
    return {"source": calibration, "volatility": round(returns.std() / math.sqrt(market.dt), 2)}
