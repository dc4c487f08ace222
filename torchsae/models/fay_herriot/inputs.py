"""From survey data to the batch of regressions, with a note on all that is left out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchsae.data.errors import InputError, counted, listed
from torchsae.data.grid import Grid
from torchsae.data.survey import SurveyData
from torchsae.models.fay_herriot.design import orthonormal_design, predictor_values
from torchsae.models.fay_herriot.regression import Problem
from torchsae.models.fay_herriot.rows import DirectEstimates, in_logs, lay_out, name_fits, name_rows
from torchsae.models.fay_herriot.smoothing import smooth_variances

# Under a log transform, a positive predictor this many times its median is probably a count.
_SKEWED = 20


@dataclass(frozen=True)
class Inputs:
    """The problem, with batch (series, periods), on the model's scale.

    Attributes:
        has_direct: (series, periods, areas), true where a direct estimate has a variance.
        predictable: (series, periods, areas), true where the regression can predict.
        to_original: (series, periods, k, k), turns coefficients into those of the predictors.
        terms: The k coefficients' names.
    """

    problem: Problem
    has_direct: Tensor
    predictable: Tensor
    to_original: Tensor
    terms: list[str]


def prepare(
    data: SurveyData,
    grid: Grid,
    rows: pd.DataFrame,
    *,
    names: Sequence[str],
    logged: Sequence[str],
    log: bool,
    smooth: bool,
    device: torch.device,
    notes: list[str],
) -> Inputs:
    """Lay out single-period rows and their predictors, and check that they can be fitted."""

    def tensor(array: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(device)

    direct = lay_out(rows, grid, grid.areas)
    direct = in_logs(direct, data, notes) if log else direct
    values = predictor_values(data, grid, names, logged, notes)
    if log:
        _note_unlogged_counts(values, names, logged, notes)
    complete = np.broadcast_to(~np.isnan(values).any(-1), direct.estimate.shape).copy()
    predictors = tensor(np.nan_to_num(values)).expand(*complete.shape, -1)
    estimate, variance = tensor(direct.estimate), tensor(direct.variance)
    if smooth:
        covariates = _size_covariates(estimate, tensor(direct.respondents), log=log)
        variance = smooth_variances(variance, covariates, ~estimate.isnan())
    has_direct = ~(estimate + variance).isnan().cpu().numpy()
    _note_missing_variances(data, direct, has_direct, notes)

    fitted = _enough_areas(data, grid, has_direct & complete, len(names) + 1, notes)
    missing = fitted[..., None] & ~complete
    if missing.any():
        lacking = [name for i, name in enumerate(names) if np.isnan(values[..., i]).any()]
        areas = np.asarray(grid.areas)[missing.any((0, 1))]
        notes.append(
            f"{data.source('predictors')} lacks {listed(lacking)} for {counted(len(areas), 'area')}"
            f" in some period ({listed(areas)}). There the direct estimate stands unchanged "
            f"({counted((missing & has_direct).sum(), 'estimate')}), or, without one, the "
            f"estimate is empty ({counted((missing & ~has_direct).sum(), 'estimate')})."
        )
    predictable, given = tensor(fitted[..., None] & complete), tensor(has_direct)
    observed = given & predictable
    source = data.source("predictors")
    design, to_original = orthonormal_design(predictors, observed, names, grid, source)
    problem = Problem(
        direct=torch.where(given, estimate, 0.0),
        sampling_variance=torch.where(given, variance, 0.0),
        observed=observed,
        design=design * predictable[..., None],
    )
    terms = ["intercept", *(f"log({name})" if name in logged else name for name in names)]
    return Inputs(problem, given, predictable, to_original, terms)


def _size_covariates(estimate: Tensor, respondents: Tensor, *, log: bool) -> Tensor:
    """Logs of the estimate and the sample size, (series, periods, areas, 2).

    A column that is missing or negative for some area of a period is left out there, as zeros.
    """
    sizes = torch.stack([estimate.exp() if log else estimate, respondents], dim=-1)
    used = ~estimate.isnan()[..., None]
    smallest = torch.where(used & (sizes > 0), sizes, torch.inf).amin(-2, keepdim=True)
    logs = torch.where(used, sizes.where(sizes != 0, smallest / 2).log(), 0.0)
    return torch.where(logs.isfinite().all(-2, keepdim=True), logs, 0.0)


def _enough_areas(
    data: SurveyData, grid: Grid, observed: np.ndarray, coefficients: int, notes: list[str]
) -> np.ndarray:
    """(series, periods), true where there are more observed areas than coefficients."""
    count = observed.sum(-1)
    fitted = count > coefficients
    needs = (
        f"a regression with {counted(coefficients, 'coefficient')} needs at least "
        f"{coefficients + 1} areas with an estimate, a variance and every predictor"
    )
    if not fitted.any():
        raise InputError(
            f"{data.source('estimates')}: {needs}, and no period has more than {count.max()}."
        )
    if not fitted.all():
        notes.append(
            f"No model was fitted for {name_fits(grid, ~fitted)}: {needs}. "
            "Direct estimates stand unchanged there, and other estimates are empty."
        )
    return fitted


def _note_missing_variances(
    data: SurveyData, direct: DirectEstimates, has_direct: np.ndarray, notes: list[str]
) -> None:
    lacking = ~np.isnan(direct.estimate) & np.isnan(direct.variance)
    if (filled := lacking & has_direct).any():
        notes.append(f"The variance function gave {counted(filled.sum(), 'row')} a variance.")
    if (unused := lacking & ~has_direct).any():
        notes.append(
            f"Left out {counted(unused.sum(), 'row')} with no variance "
            f"({name_rows(data, direct.row[unused])}). The regression predicts those areas; "
            "model.smooth_variances=true would estimate the variances."
        )


def _note_unlogged_counts(
    values: np.ndarray, names: Sequence[str], logged: Sequence[str], notes: list[str]
) -> None:
    columns = {name: values[..., i][~np.isnan(values[..., i])] for i, name in enumerate(names)}
    skewed = [
        name
        for name, column in columns.items()
        if name not in logged
        and len(column)
        and column.min() >= 0
        and column.max() > _SKEWED * np.median(column) > 0
    ]
    if skewed:
        notes.append(
            f"The estimates are logged, but these predictors look like counts and are not: "
            f"{listed(skewed)}. Consider model.log_predictors=true."
        )
