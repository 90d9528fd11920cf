"""The infinite-horizon solution, in closed form."""

from typing import Any

import numpy as np

from carrywise.strategy.control.model import Model
from carrywise.strategy.control.policy import NoSolution, Policy


def solve_stationary(model: Model) -> Policy[float]:
    """The policy of one model, by `stationary_root`."""
    terms = (model.kappa, model.m, model.c, model.r, model.q)
    policy, stable = stationary_root(*terms, model.mu, model.lambda_, model.phi, model.rho)
    if not stable:
        raise NoSolution(
            f"The stationary problem has no stabilising solution. With q = {model.q:g} and mu = "
            f"{model.mu:g}, pushing the basis with its own trades earns the account more than "
            "lambda and phi charge, so the best position grows without bound. Lower mu, or raise "
            "q, phi or lambda."
        )
    if not np.isfinite(policy.A + policy.G):
        raise NoSolution("The solution overflows. Check the parameters' units.")
    return Policy(*map(float, vars(policy).values()))


@np.errstate(all="ignore")
def stationary_root(
    kappa: Any, m: Any, c: Any, r: Any, q: Any, mu: Any, lam: Any, phi: Any, rho: Any
) -> tuple[Policy[Any], Any]:
    """The root of these equations that stabilises the closed loop, and whether there is one.

    The parameters are numbers, or arrays that broadcast.

        0 = ρA + φ - λγ_N²                        0 = (ρ + 2κ)E - λγ_D²
        0 = (ρ + κ)B - (q + κ) - 2λγ_Nγ_D         0 = (ρ + κ)F - 2κmE - 2λγ_Dγ_0
        0 = ρC + κm(1 - B) - r - 2λγ_Nγ_0         0 = ρG - λγ_0² - c²E - κmF

    with 2λγ_N = μ(1 - B) + 2A, 2λγ_D = B - 2μE and 2λγ_0 = C - μF.

    Those for A, B and E are an algebraic Riccati equation. With σ = ρ/2 and k = σ + κ, the
    eigenvalues ±p of its Hamiltonian solve a quadratic in p²:

        (λ(σ² - p²) + φ - μσ)(k² - p²) + (q + κ)μ(σk - p²) = 0

    The closed loop's eigenvalues are σ - p for the two roots with a positive real part. Their
    sum and product give the gains without dividing by μ, and say exactly when there is no root.
    """
    sigma = rho / 2
    k = sigma + kappa
    own, push = sigma * sigma + (phi - mu * sigma) / lam, (q + kappa) * mu / lam
    squared_product = own * k * k + push * sigma * k
    product = np.sqrt(np.maximum(squared_product, 0.0))
    squared_sum = own + k * k + push + 2 * product
    total = np.sqrt(np.maximum(squared_sum, 0.0))
    # -κγ_N is the closed loop's determinant, here written so that nothing cancels.
    restoring = phi * (kappa + rho) + mu * sigma * (q - rho)
    stable = (squared_product > 0) & (total > rho) & (restoring > 0)
    gamma_n = -restoring / (lam * (sigma * sigma + sigma * total + product))
    mu_gamma_d = gamma_n - kappa - rho + total  # from the closed loop's trace
    gamma_d = (q + kappa) / (
        2 * lam * ((rho + kappa) * (1 + mu_gamma_d / (rho + 2 * kappa)) - gamma_n)
    )
    E = lam * gamma_d * gamma_d / (rho + 2 * kappa)
    B = 2 * lam * gamma_d + 2 * mu * E
    A = lam * gamma_n - mu * (1 - B) / 2
    leak = rho * mu / (rho + kappa)
    gamma_0 = (r - kappa * m * (1 - B + 2 * leak * E)) / (
        2 * lam * (rho - gamma_n + leak * gamma_d)
    )
    F = (2 * kappa * m * E + 2 * lam * gamma_d * gamma_0) / (rho + kappa)
    C = 2 * lam * gamma_0 + mu * F
    G = (lam * gamma_0 * gamma_0 + c * c * E + kappa * m * F) / rho
    return Policy(A, B, C, E, F, G, gamma_n, gamma_d, gamma_0), stable
