"""The diagnostics of many quantities, by ``mixing.c``."""

import numpy as np

from torchsae.native import build
from torchsae.native.calls import c_call

_LONGEST_CHAIN = 5000
"""Autocovariances are summed lag by lag, which for a longer stuck chain would take too long."""


def native_diagnostics(draws: np.ndarray, scores: np.ndarray) -> np.ndarray | None:
    """R-hat, bulk ESS, Monte Carlo error, sd and median: (5, quantity). None if NumPy should do it.

    Args:
        draws: (chain, draw, quantity).
        scores: The normal quantiles of the split draws, by twice their rank.
    """
    suits = draws.dtype in (np.float32, np.float64) and 4 <= draws.shape[1] <= _LONGEST_CHAIN
    if not (suits and draws.flags.aligned and build.enabled() and build.library("mixing.c")):
        return None
    results, strides = np.empty((5, draws.shape[2])), (by // draws.itemsize for by in draws.strides)
    addresses = (array.ctypes.data for array in (draws, scores, results))
    job = [*draws.shape, *strides, draws.dtype == np.float32, *addresses]
    c_call("mixing.c", "diagnose_all", job, None)()
    return results
