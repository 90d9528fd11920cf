"""The finite-horizon solution, by integrating its Riccati equations back from T."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from carrywise.strategy.control.model import Model
from carrywise.strategy.control.policy import LSODA_LOCK, POLE, NoSolution, Policy, time_left
from carrywise.units import Floats

_MOST_STEPS = 20_000


@dataclass(frozen=True, eq=False)
class Finite:
    """The solution at every time from 0 to T."""

    model: Model
    _coefficients: Callable[[Floats], Floats]  # of the time left

    def at(self, t: ArrayLike) -> Policy[Any]:
        """The policy at a time in years, or at each of an array of times."""
        times = time_left(t, self.model.T)
        left = times.ravel()
        values = self._coefficients(left) if left.size else np.empty((6, 0))
        values[:, left == 0] = _terminal(self.model)[:, None]
        columns = values.reshape(6, *times.shape) if times.ndim else values.ravel().tolist()
        A, B, C, E, F, G = columns
        return Policy(A, B, C, E, F, G, *_gains(self.model, columns))


def solve_finite(model: Model) -> Finite:
    """Integrate these back from A(T) = -λ_T / 2 and the rest zero, with ρ = `rho_finite`.

    A' = ρA + φ - λγ_N²                        E' = (ρ + 2κ)E - λγ_D²
    B' = (ρ + κ)B - (q + κ) - 2λγ_Nγ_D         F' = (ρ + κ)F - 2κmE - 2λγ_Dγ_0
    C' = ρC + κm(1 - B) - r - 2λγ_Nγ_0         G' = ρG - λγ_0² - c²E - κmF
    """
    from scipy.integrate import LSODA, OdeSolution

    kappa, m, c, r, q = model.kappa, model.m, model.c, model.r, model.q
    mu, lam, phi, rho = model.mu, model.lambda_, model.phi, model.rho_finite

    def backward(left: float, y: Floats) -> list[float]:
        A, B, C, E, F, G = values = y.tolist()
        gamma_n, gamma_d, gamma_0 = _gains(model, values)
        return [
            -(rho * A + phi - lam * gamma_n * gamma_n),
            -((rho + kappa) * B - (q + kappa) - 2 * lam * gamma_n * gamma_d),
            -(rho * C + kappa * m * (1 - B) - r - 2 * lam * gamma_n * gamma_0),
            -((rho + 2 * kappa) * E - lam * gamma_d * gamma_d),
            -((rho + kappa) * F - 2 * kappa * m * E - 2 * lam * gamma_d * gamma_0),
            -(rho * G - lam * gamma_0 * gamma_0 - c * c * E - kappa * m * F),
        ]

    natural = kappa + rho + math.sqrt((phi + abs(q + kappa) * mu) / lam) + 1 / model.T
    fastest = natural + abs(mu - model.lambda_T) / lam
    pole = POLE * (natural + max(mu - model.lambda_T, 0) / lam)
    times, pieces = [0.0], []
    with LSODA_LOCK, warnings.catch_warnings(action="ignore"):  # a failure is reported below
        # Coefficients differ by many orders of magnitude, so the error control is all relative.
        solver = LSODA(
            backward, 0.0, _terminal(model), model.T, rtol=1e-11, atol=1e-30,
            first_step=1e-9 / fastest or None,
        )  # fmt: skip
        while solver.status == "running" and len(times) < _MOST_STEPS:
            solver.step()
            gamma_n, gamma_d, _ = _gains(model, solver.y.tolist())
            if not (solver.t > times[-1] and math.isfinite(gamma_n)):
                break
            if gamma_n - mu * gamma_d > pole:
                raise NoSolution(_blow_up(model, solver.t))
            times.append(solver.t)
            pieces.append(solver.dense_output())
    if times[-1] < model.T or not np.isfinite(solver.y).all():
        raise NoSolution(
            "The finite-horizon equations cannot be integrated at these scales. Check the "
            "parameters' units: time is in years."
        )
    return Finite(model, OdeSolution(times, pieces))


def _terminal(model: Model) -> Floats:
    return np.array([-model.lambda_T / 2, 0, 0, 0, 0, 0])


def _gains(model: Model, coefficients: Any) -> tuple[Any, Any, Any]:
    A, B, C, E, F, _ = coefficients
    mu, twice = model.mu, 2 * model.lambda_
    return (mu * (1 - B) + 2 * A) / twice, (B - 2 * mu * E) / twice, (C - mu * F) / twice


def _blow_up(model: Model, left: float) -> str:
    if model.lambda_T < model.mu:
        cause = (
            f"lambda_T = {model.lambda_T:g} is below mu = {model.mu:g}, so pushing the basis and "
            "closing at T is free money. Raise lambda_T to mu or more"
        )
    else:
        cause = (
            f"With q = {model.q:g} and mu = {model.mu:g}, pushing the basis with its own trades "
            "earns the account more than lambda and phi charge. Lower mu, raise q"
        )
    return (
        f"The finite-horizon problem has no solution: its value blows up {left:.3g} years before "
        f"T. {cause}, or set T below {left:.3g}."
    )
