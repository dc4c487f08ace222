"""The model's own tables: coefficients, fit, shrinkage and correlations between periods."""

import math

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from torchsae.data.grid import Grid
from torchsae.models.fay_herriot import prediction, serial
from torchsae.models.fay_herriot.inputs import Inputs
from torchsae.models.fay_herriot.regression import Method, Problem, Regression, log_likelihood
from torchsae.results.significance import two_sided_p_value


def coefficients(inputs: Inputs, fit: Regression, grid: Grid) -> pd.DataFrame:
    """One row per period and term, in the predictors' own units."""
    transform = inputs.to_original
    estimate = (transform @ fit.coefficients[..., None])[..., 0]
    sd = (transform @ fit.covariance * transform).sum(-1).sqrt()
    columns = {
        "estimate": estimate,
        "sd": sd,
        "z": estimate / sd,
        "p_value": two_sided_p_value(estimate, sd),
    }
    table = _by_period(grid, len(inputs.terms))
    return table.assign(term=np.resize(inputs.terms, len(table)), **_flat(columns))


def goodness_of_fit(
    problem: Problem, fit: Regression, mse: Tensor, method: Method, grid: Grid
) -> pd.DataFrame:
    """One row per period. Brown's test compares the estimates with the direct ones."""
    count = problem.observed.sum(-1)
    parameters = problem.design.shape[-1] + 1
    likelihood = torch.where(count > 0, log_likelihood(problem, fit), math.nan)
    noisy = problem.observed & (problem.sampling_variance > 0)
    gap = (problem.direct - prediction.eblup(problem, fit)) ** 2
    brown = torch.where(noisy, gap / (problem.sampling_variance + mse), 0.0).sum(-1)
    columns = {
        "areas": count,
        "model_variance": fit.model_variance,
        "model_variance_sd": prediction.model_variance_error(problem, fit, method)[1].sqrt(),
        "log_likelihood": likelihood,
        "aic": 2 * parameters - 2 * likelihood,
        "bic": parameters * count.to(likelihood.dtype).log() - 2 * likelihood,
        "brown_statistic": torch.where(noisy.any(-1), brown, math.nan),
        "brown_df": noisy.sum(-1),
    }
    table = _by_period(grid, 1).assign(**_flat(columns))
    return table.assign(brown_p_value=special.chdtrc(table["brown_df"], table["brown_statistic"]))


def shrinkage(inputs: Inputs, fit: Regression, grid: Grid) -> pd.DataFrame:
    """One row per area and period, on the model's scale."""
    problem = inputs.problem
    weight = torch.where(inputs.predictable, 1 - prediction.shrinkage(problem, fit), 1.0)
    residual = fit.residual * fit.precision.sqrt()
    columns = {
        "direct": torch.where(inputs.has_direct, problem.direct, math.nan),
        "sampling_variance": torch.where(inputs.has_direct, problem.sampling_variance, math.nan),
        "synthetic": torch.where(inputs.predictable, fit.synthetic, math.nan),
        "direct_weight": weight * inputs.has_direct,
        "standardised_residual": torch.where(problem.observed, residual, math.nan),
    }
    return grid.frame({name: values.mT.cpu().numpy() for name, values in columns.items()})


def correlations(problem: Problem, covariances: dict[str, Tensor], grid: Grid) -> pd.DataFrame:
    """One row per estimator and pair of periods. `covariances` are (series, periods, periods)."""
    first, second = np.triu_indices(len(grid.periods), k=1)
    keys = {"series": np.repeat(grid.series, len(first))} if grid.has_series else {}
    for prefix, position in ("from", first), ("to", second):
        for name, values in grid.period_columns().items():
            keys[f"{prefix}_{name}"] = np.tile(values[position], len(grid.series))

    def pairs(matrix: Tensor) -> np.ndarray:
        return matrix.cpu().numpy()[:, first, second].ravel()

    areas = pairs(serial.shared_areas(problem)).astype(np.int64)
    parts = [
        pd.DataFrame(keys).assign(
            estimator=estimator,
            areas=areas,
            covariance=pairs(covariance),
            correlation=pairs(serial.correlation(covariance)),
        )
        for estimator, covariance in covariances.items()
    ]
    table = pd.concat(parts, ignore_index=True)
    return table.assign(out_of_range=table["correlation"].abs() > 1)


def _by_period(grid: Grid, repeats: int) -> pd.DataFrame:
    series, period, _ = np.indices((len(grid.series), len(grid.periods), repeats)).reshape(3, -1)
    keys = {"series": pd.Index(grid.series)[series]} if grid.has_series else {}
    return pd.DataFrame(keys | {name: v[period] for name, v in grid.period_columns().items()})


def _flat(columns: dict[str, Tensor]) -> dict[str, np.ndarray]:
    return {name: values.cpu().numpy().ravel() for name, values in columns.items()}
