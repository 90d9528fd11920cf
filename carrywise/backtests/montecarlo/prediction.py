"""What the equations predict for any linear policy, optimal or not."""

import numpy as np

from carrywise.backtests.montecarlo.paths import Rule
from carrywise.strategy.control.model import Model
from carrywise.units import Floats


def policy_value(model: Model, rule: Rule, scale: float) -> float:
    """The finite-horizon objective of following `rule` from D = m, N = 0. NaN if it diverges.

    With x = (N, D, 1), the policy gives dx = Ax dt + c dW and earns x'Qx a year. Its value x'Px
    solves, back from P(T) = -λ_T / 2 on N²,

        -P' = A'P + PA - ρP + Q + c² P_DD on the constant.

    `scale` is the rough size of the answer, for the error control.
    """
    from scipy.integrate import solve_ivp

    n, d, one = np.eye(3)
    reversion = model.kappa * (model.m * one - d)

    def backward(left: float, flat: Floats) -> Floats:
        policy, value = rule(np.clip(model.T - left, 0, model.T)), flat.reshape(3, 3)
        rate = np.array([policy.gamma_n, policy.gamma_d, policy.gamma_0])
        basis_drift = reversion - model.mu * rate
        carry = model.r * one + model.q * d - basis_drift - model.phi * n
        half = value @ np.array([rate, basis_drift, 0 * one]) + np.outer(n, carry) / 2
        change = half + half.T - model.rho_finite * value - model.lambda_ * np.outer(rate, rate)
        change[2, 2] += model.c**2 * value[1, 1]
        return change.ravel()

    terminal = -model.lambda_T / 2 * np.outer(n, n)
    with np.errstate(all="ignore"):
        found = solve_ivp(
            backward, (0, model.T), terminal.ravel(), "LSODA", rtol=1e-9, atol=1e-12 * (scale or 1)
        )
    start = model.m * d + one
    return float(start @ found.y[:, -1].reshape(3, 3) @ start) if found.success else np.nan
