"""How the basis and the position move together under the stationary policy."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from carrywise.strategy.control.model import Model
from carrywise.strategy.control.policy import Policy
from carrywise.units import Floats

# A slower mode than this share of the fastest is lost in rounding, and so is its variance.
_RESOLVED = 1e-15


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """d(D, N) = drift · ((D, N) - mean) dt + (c, 0) dW. Every array is in the order (D, N)."""

    drift: Floats
    eigenvalues: NDArray[np.complex128]  # the slowest first
    effective_kappa: float  # κ + μγ_D: the policy's own trades pull on the basis too
    mean: Floats
    covariance: Floats

    def to_dict(self) -> dict[str, Any]:
        """Plain values, with each eigenvalue as its two parts."""
        eigenvalues = [{"real": z.real, "imag": z.imag} for z in self.eigenvalues.tolist()]
        return {**asdict(self), "eigenvalues": eigenvalues}


def close_loop(model: Model, policy: Policy[float]) -> ClosedLoop:
    """The loop that the stationary policy closes. The covariance solves MΣ + ΣM' = -diag(c², 0)."""
    from scipy.linalg import solve_continuous_lyapunov

    gamma_n, gamma_d = policy.gamma_n, policy.gamma_d
    kappa = model.kappa + model.mu * gamma_d
    drift = np.array([[-kappa, -model.mu * gamma_n], [gamma_d, gamma_n]])
    eigenvalues = np.sort_complex(np.linalg.eigvals(drift))[::-1]
    covariance = np.full((2, 2), np.nan)
    if -eigenvalues[0].real > _RESOLVED * abs(drift).max():
        covariance = solve_continuous_lyapunov(drift, -np.diag([model.c * model.c, 0.0]))
    return ClosedLoop(
        drift=drift,
        eigenvalues=eigenvalues,
        effective_kappa=kappa,
        # At rest nothing trades, so the account's impact leaves the mean basis where it was.
        mean=np.array([model.m, policy.aim(model.m)]),
        covariance=covariance,
    )
