"""The integral of an exponential decay: of a displacement, a discount or a forecast."""

from typing import Any

import numpy as np


def decayed(rate: float, time: Any) -> Any:
    """The integral of exp(-rate t) from 0 to `time`, which may be an array."""
    return -np.expm1(-rate * time) / rate if rate else time
