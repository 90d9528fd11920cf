"""General models for tests."""

import numpy as np

from carrywise import Model

FLOWS = {"kappa": 0.5, "mean": 0.5, "volatility": 0.3, "tracking": 2.0}
MILD = {"kappa": 2, "m": 0.04, "c": 0.1, "r": 0.04, "q": 4, "lambda": 0.1, "mu": 0.2, "phi": 0.5}
STIFF = {
    **{"kappa": 1000, "m": -2e-4, "c": 0.03, "r": 0.1, "q": 400},
    **{"lambda": 2e-5, "mu": 1e-5, "phi": 0.025},
}


def random_model(seed, markets=2, regimes=2, scales=MILD):
    """A model with every extension, in which each regime changes all that it may."""
    rng = np.random.default_rng(seed)

    def draw():
        own = {key: scale * rng.uniform(0.5, 1.5, markets) for key, scale in scales.items()}
        for key in ("mu", "phi"):
            root = rng.normal(size=(markets, markets))
            own[key] = scales[key] * (root @ root.T / markets + np.eye(markets)) / 2
        own["r"] *= rng.choice([-1, 1], markets)
        return own | {"hazard": rng.uniform(0, 0.6, markets), "loss": rng.uniform(0, 1, markets)}

    switch = rng.uniform(0.5, 5, (regimes, regimes)) * (1 - np.eye(regimes))
    return Model(
        **draw(),
        rho=0.05,
        T=1.0,
        lambda_T=rng.uniform(2, 5, markets),
        flows=FLOWS | {"tracking": 4 * scales["phi"]},
        regime=[{"switch": rates, **draw()} for rates in switch],
    )
