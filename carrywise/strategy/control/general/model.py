"""The parameters of the general problem."""

from collections.abc import Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from carrywise.errors import InputError
from carrywise.strategy.control.files import EXAMPLE, from_example, write_model
from carrywise.strategy.control.general.keys import BY_MARKET, BY_REGIME, MATRICES, as_matrix, check
from carrywise.units import Floats

_USUAL = {"rho_finite": 0.0, "hazard": 0.0, "loss": 1.0}


class Flows(NamedTuple):
    """dZ = kappa (mean - Z) dt + volatility dW, and a penalty of tracking (ΣN - Z)²."""

    kappa: float = 0.0
    mean: float = 0.0
    volatility: float = 0.0
    tracking: float = 0.0


class GeneralModel:
    """What `Model` gives for lists, or with `flows`, `regime`, `hazard` or `loss`.

        dN = γ dt        dD = [-K(D - m) - Mγ] dt + c dW        dZ = κ_z (mean - Z) dt + σ dW'
        reward = N·(r + qD) dt - N·dD - [γ'Λγ + N'ΦN + tracking (ΣN - Z)²] dt

    Market j defaults at the rate `hazard[j]`, which costs `loss[j]` N_j and sets N_j to 0. The
    regime is observed, and goes from i to l at the rate `switch[i, l]`.

    The arrays have a row for each regime, then one value, or one row, for each market.
    """

    def __init__(self, /, **values: Any) -> None:
        self.size, self._given = check(values)
        whole = self.to_dict()
        regimes = whole.get("regime", [{"name": "only", "switch": [0.0]}])

        def stacked(key: str) -> Floats:
            own = (regime.get(key, whole[key]) for regime in regimes)
            return np.array([as_matrix(each) if key in MATRICES else each for each in own])

        self.names: list[str] = whole.get("names", [str(j + 1) for j in range(self.size)])
        self.regimes: list[str] = [regime["name"] for regime in regimes]
        self.switch: Floats = np.array([regime["switch"] for regime in regimes])
        self.kappa, self.m, self.c, self.r, self.q = map(stacked, ("kappa", "m", "c", "r", "q"))
        self.mu, self.lambda_, self.phi = map(stacked, ("mu", "lambda", "phi"))
        self.hazard, self.loss = stacked("hazard"), stacked("loss")
        self.lambda_T: Floats = np.array(whole["lambda_T"])
        self.rho: float = whole["rho"]
        self.T: float = whole["T"]
        self.rho_finite: float = whole["rho_finite"]
        self.flows = Flows(**whole.get("flows", {}))
        for array in vars(self).values():
            if isinstance(array, np.ndarray):
                array.flags.writeable = False

    def __repr__(self) -> str:
        return f"Model({', '.join(f'{k}={v!r}' for k, v in self._given.items())})".replace(
            "lambda=", "lambda_="
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GeneralModel) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash(repr(self.to_dict()))

    @property
    def generator(self) -> Floats:
        """The regimes' Markov chain, whose rows add up to 0."""
        return self.switch - np.diag(self.switch.sum(axis=1))

    def replace(self, **changes: Any) -> "GeneralModel":
        """A validated copy. A regime's own values stay, and None takes a key out."""
        if "lambda_" in changes:
            changes["lambda"] = changes.pop("lambda_")
        return GeneralModel(**self._given | changes)

    def everywhere(self, **arrays: Floats) -> "GeneralModel":
        """A copy with parameters replaced in each regime, by arrays such as `2 * model.kappa`."""
        values = self.to_dict()
        for name, array in arrays.items():
            key = name.rstrip("_")
            values[key] = array[0]
            for regime, own in zip(values.get("regime", ()), array, strict=False):
                regime[key] = own
        return GeneralModel(**values)

    def by_regime(self) -> dict[str, Floats]:
        """Each parameter that a regime may change, by its key."""
        return {key: getattr(self, "lambda_" if key == "lambda" else key) for key in BY_REGIME}

    def to_dict(self) -> dict[str, Any]:
        """The parameters, under the keys of a model file."""
        usual = {k: [v] * self.size if k in BY_MARKET else v for k, v in (EXAMPLE | _USUAL).items()}
        names = {"names": self._given["names"]} if "names" in self._given else {}
        return deepcopy(names | usual | self._given)

    def warnings(self) -> list[str]:
        """Which values were not given."""
        regimes = self._given.get("regime", [{}])
        given = self._given.keys() | set.intersection(*map(set, regimes))
        found = from_example(given)
        if self.hazard.any() and "loss" not in given:
            found.append("loss is not given beside hazard, so a default loses the whole position.")
        return found

    def save(self, path: str | Path, notes: Sequence[str] = ()) -> Path:
        """Write a model file, with `notes` as comments at its head."""
        return write_model(path, self.to_dict(), notes)

    def plain(self, user: str) -> NoReturn:
        """Refuse a use that only a model of plain numbers has."""
        raise InputError(
            f"{user} takes a model of plain numbers, and this one has lists, flows, regimes or a "
            "hazard. Give the model of one market."
        )
