"""Opening a saved fit, and handing it back to the model that made it."""

import os
from importlib import import_module
from pathlib import Path

from torchsae.results.fit import Fit
from torchsae.results.storage import read_fit

_ROW_MODELS = {"multires": "torchsae.models.multires.rows", "counts": "torchsae.models.counts.rows"}


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a folder written by ``Fit.save`` or by the command."""
    fit = Fit(**read_fit(Path(path)))
    if fit.model in _ROW_MODELS:
        fit.row_model = lambda loaded: import_module(_ROW_MODELS[fit.model]).Rows(loaded)
    return fit
