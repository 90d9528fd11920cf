"""Calibrate, solve, backtest and paper-trade the staked-coin cash-and-carry trade.

The names here are the public API. Each is imported on first use, so that the command starts fast.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from carrywise.adapters.markets import load_market as load_market
    from carrywise.adapters.vectorbt import to_vectorbt as to_vectorbt
    from carrywise.backtests.backtest import backtest as backtest
    from carrywise.backtests.capacity import capacity as capacity
    from carrywise.backtests.draws import simulate_strategies as simulate_strategies
    from carrywise.backtests.explain import explain as explain
    from carrywise.backtests.simulate import simulate as simulate
    from carrywise.backtests.stress import stress as stress
    from carrywise.backtests.sweep import sweep as sweep
    from carrywise.data.market import Market as Market
    from carrywise.errors import CarrywiseError as CarrywiseError
    from carrywise.report.page import figures as figures
    from carrywise.report.page import write_report as write_report
    from carrywise.strategy.account import Account as Account
    from carrywise.strategy.banded import Banded as Banded
    from carrywise.strategy.base import Band as Band
    from carrywise.strategy.base import Strategy as Strategy
    from carrywise.strategy.baselines import Threshold as Threshold
    from carrywise.strategy.calibration import Calibration as Calibration
    from carrywise.strategy.calibration import calibrate as calibrate
    from carrywise.strategy.context import Context as Context
    from carrywise.strategy.feedback import Feedback as Feedback
    from carrywise.strategy.model import Model as Model
    from carrywise.strategy.solution import solve as solve
else:
    _HOMES = {
        "load_market": "adapters.markets",
        "to_vectorbt": "adapters.vectorbt",
        "backtest": "backtests.backtest",
        "capacity": "backtests.capacity",
        "simulate_strategies": "backtests.draws",
        "explain": "backtests.explain",
        "simulate": "backtests.simulate",
        "stress": "backtests.stress",
        "sweep": "backtests.sweep",
        "Market": "data.market",
        "CarrywiseError": "errors",
        "figures": "report.page",
        "write_report": "report.page",
        "Account": "strategy.account",
        "Banded": "strategy.banded",
        "Band": "strategy.base",
        "Strategy": "strategy.base",
        "Threshold": "strategy.baselines",
        "Calibration": "strategy.calibration",
        "calibrate": "strategy.calibration",
        "Context": "strategy.context",
        "Feedback": "strategy.feedback",
        "Model": "strategy.model",
        "solve": "strategy.solution",
    }
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'carrywise' has no attribute '{name}'")
        return getattr(import_module(f"carrywise.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
