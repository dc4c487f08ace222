"""Read a folder of tidy tables."""

import os
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from .consistency import check_years
from .errors import InputError
from .survey import TABLES, SurveyData


def read(path: str | os.PathLike[str], *, years: Sequence[int] | None = None) -> SurveyData:
    """Read `estimates.csv`, and `membership.csv`, `predictors.csv` and `areas.csv` if present."""
    files = {name: Path(path) / f"{name}.csv" for name in TABLES}
    if not files["estimates"].is_file():
        raise InputError(f"{files['estimates']} does not exist.")
    frames = {}
    for name, file in files.items():
        if file.is_file():
            frame = pd.read_csv(file, dtype=str, keep_default_na=False)
            frames[name] = frame.set_axis(pd.RangeIndex(2, len(frame) + 2, name="row"))
    data = SurveyData(**frames, sources={name: str(file) for name, file in files.items()})
    return data if years is None else data.select_years(*check_years(years))
