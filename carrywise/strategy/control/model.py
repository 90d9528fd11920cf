"""The parameters of Lorig's problem, and the file that holds them."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from pydantic import Field, model_validator

from carrywise.errors import InputError, public
from carrywise.settings import Settings
from carrywise.strategy.control.files import (
    EXAMPLE,
    MEANINGS,
    from_example,
    read_model,
    write_model,
)
from carrywise.strategy.control.general.keys import is_general
from carrywise.strategy.control.general.model import GeneralModel

# Each total, and what may be given in its place.
_PARTS = {"mu": ("mu_1", "mu_2"), "lambda_": ("lambda_1", "lambda_2"), "phi": ("eta",)}


@public
class Model(Settings):
    """Hold N coins, short N of the perp, and trade both at the rate γ. D is the basis.

        dD = [-κ(D - m) - μγ] dt + c dW        dN = γ dt
        dX = (r + qD) N dt - N dD - λγ² dt

    Maximise the expectation of ∫ e^(-ρt) (dX - φN² dt): for ever with ρ = `rho`, or to T with
    ρ = `rho_finite` and a closing cost of λ_T N² / 2.

    What is left out comes from the paper's example. With a list for each market in place of a
    number, or with `flows`, `regime`, `hazard` or `loss`, the result is a general model. Its keys
    are those of a model file, and it has the same methods.

    Parameters
    ----------
    kappa : float
        Mean reversion of the basis, a year.
    m : float
        The basis's long-run mean, as a fraction of the price.
    c : float
        Its volatility, as a fraction over a year.
    r : float
        Carry that does not depend on the basis, as a fraction a year.
    q : float
        Funding a year for a unit of basis.
    mu : float
        The fall in the basis for a unit bought.
    lambda_ : float
        Temporary impact: trading at a rate γ a year costs λγ² a year.
    phi : float
        The penalty a year on the squared position.
    rho, rho_finite : float
        Discount rates a year, of the stationary and the finite problem.
    T : float
        The finite problem's horizon, in years.
    lambda_T : float
        A position N left at T costs λ_T N² / 2.
    mu_1, mu_2, lambda_1, lambda_2 : float, optional
        The spot leg's and the perp's parts of `mu` and `lambda_`, in place of the totals.
    eta : float, optional
        Risk aversion, in place of φ = c²η / 2.
    """

    kappa: float = Field(EXAMPLE["kappa"], gt=0, description="The basis has to revert to its mean.")
    m: float = EXAMPLE["m"]
    c: float = Field(EXAMPLE["c"], ge=0)
    r: float = EXAMPLE["r"]
    q: float = EXAMPLE["q"]
    mu: float = Field(EXAMPLE["mu"], ge=0)
    lambda_: float = Field(EXAMPLE["lambda"], gt=0, alias="lambda")
    phi: float = Field(EXAMPLE["phi"], gt=0, description="Without it nothing limits the position.")
    rho: float = Field(EXAMPLE["rho"], gt=0, description="Endless income needs a discount.")
    T: float = Field(EXAMPLE["T"], gt=0, description="It is in years.")
    lambda_T: float = Field(EXAMPLE["lambda_T"], ge=0)
    rho_finite: float = Field(0.0, ge=0)
    mu_1: float | None = Field(None, ge=0, repr=False)
    mu_2: float | None = Field(None, ge=0, repr=False)
    lambda_1: float | None = Field(None, ge=0, repr=False)
    lambda_2: float | None = Field(None, ge=0, repr=False)
    eta: float | None = Field(None, gt=0, repr=False)

    def __new__(cls, /, **values: Any) -> Any:
        return GeneralModel(**values) if is_general(values) else super().__new__(cls)

    @model_validator(mode="after")
    def _add_up(self) -> Self:
        for total, parts in _PARTS.items():
            given = [value for part in parts if (value := getattr(self, part)) is not None]
            if not given:
                continue
            value = self.c * self.c * given[0] / 2 if total == "phi" else sum(given)
            name, source = total.rstrip("_"), " and ".join(parts)
            if total in self.model_fields_set and not math.isclose(getattr(self, total), value):
                raise InputError(
                    f"{name} is {getattr(self, total):g}, but from {source} it is {value:g}. "
                    "Give one or the other."
                )
            if not math.isfinite(value) or (value == 0 and total != "mu"):
                raise InputError(f"From {source}, {name} is {value:g}. Give a {name} above 0.")
            vars(self)[total] = value
        return self

    def replace(self, **changes: Any) -> Self:
        """A validated copy. A new total displaces its parts, and a new part its total."""
        if "lambda" in changes:
            changes["lambda_"] = changes.pop("lambda")
        kept = set(self.model_fields_set)
        for total, parts in _PARTS.items():
            if total in changes:
                kept -= set(parts)
            elif any(part in changes or getattr(self, part) is not None for part in parts):
                kept.discard(total)
        return type(self)(**{key: getattr(self, key) for key in kept} | changes)

    def to_dict(self) -> dict[str, float]:
        """The parameters, under the keys of a model file."""
        values = self.model_dump(by_alias=True)
        return {key: values[key] for key in MEANINGS}

    def warnings(self) -> list[str]:
        """Which values of a partly given model come from the paper's example."""
        given = {key.rstrip("_") for key in self.model_fields_set if getattr(self, key) is not None}
        given |= {total.rstrip("_") for total, parts in _PARTS.items() if given & set(parts)}
        return from_example(given) if given else []

    @classmethod
    def load(cls, path: str | Path | None = None) -> Any:
        """A model file, a saved calibration or its folder. With no path, the paper's example."""
        if path is None:
            return cls()
        path = Path(path) / "model.toml" if Path(path).is_dir() else Path(path)
        values = read_model(path)
        try:
            return cls(**values)
        except InputError as error:
            raise InputError(f"In {path}: {error}") from None

    def save(self, path: str | Path, notes: Sequence[str] = ()) -> Path:
        """Write a model file, with `notes` as comments at its head."""
        return write_model(path, self.to_dict(), notes)

    def plain(self, user: str) -> Self:
        """The model itself, for a `user` that cannot take a general one."""
        return self


def as_model(model: "Model | GeneralModel | str | Path | None") -> Model | GeneralModel:
    """A model, or the one in a file. With neither, the paper's example."""
    return model if isinstance(model, Model | GeneralModel) else Model.load(model)
