"""The covariance of model errors between periods (Basel, Hawala and Powers, Eq 8)."""

import math

import torch
from torch import Tensor

from torchsae.models.fay_herriot.regression import Problem, Regression, synthetic_variance

# Each estimator weights a residual by this power of its precision.
ESTIMATORS = {"I": 1.0, "II": 0.5, "III": 0.0}


def serial_covariance(problem: Problem, fit: Regression, estimator: str) -> Tensor:
    """Estimate the covariance for every pair of periods.

    Each period keeps its own regression, on all its areas. Products of residuals are summed over
    the areas two periods share, and the trace that makes the sum unbiased covers the same areas.

    Args:
        problem: with batch (*batch, periods).

    Returns:
        (*batch, periods, periods), with the model variances on the diagonal. NaN for two periods
        that share too few areas.
    """
    weight = fit.precision ** ESTIMATORS[estimator] * problem.observed
    weighted = weight * fit.residual
    trace = _residual_trace(problem, fit, weight)
    enough = (shared_areas(problem) >= 2) & (trace > 0)
    covariance = torch.where(enough, weighted @ weighted.mT / trace, math.nan)
    return covariance.diagonal_scatter(fit.model_variance, dim1=-2, dim2=-1)


def shared_areas(problem: Problem) -> Tensor:
    """How many areas each pair of periods has in common, (*batch, periods, periods)."""
    observed = problem.observed.to(problem.direct.dtype)
    return observed @ observed.mT


def correlation(covariance: Tensor) -> Tensor:
    """(*batch, periods, periods), not clipped; NaN where a model variance is 0."""
    scale = _product_of_sds(covariance)
    return torch.where(scale > 0, covariance / scale, math.nan)


def admissible(covariance: Tensor) -> Tensor:
    """The nearest covariances whose correlations lie in [-1, 1]; 0 where there is no estimate."""
    covariance = covariance.nan_to_num(0.0)
    scale = _product_of_sds(covariance)
    return covariance.clamp(min=-scale, max=scale)


def _product_of_sds(covariance: Tensor) -> Tensor:
    sd = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    return sd[..., :, None] * sd[..., None, :]


def _residual_trace(problem: Problem, fit: Regression, weight: Tensor) -> Tensor:
    """tr[W_s (I - M_s)(I - M_t)' W_t], from the rank-k factors of the projections M."""
    design = problem.design
    leverage = fit.precision * synthetic_variance(design, fit.covariance)
    one_projection = (weight * leverage) @ weight.mT
    rows = weight[..., None] * design
    columns = fit.precision[..., None] * (design @ fit.covariance)
    both_projections = (_pair_products(rows) * _pair_products(columns)).sum((-3, -1))
    return weight @ weight.mT - one_projection - one_projection.mT + both_projections


def _pair_products(factor: Tensor) -> Tensor:
    """F_s' F_t: (*batch, periods, areas, k) -> (*batch, periods, k, periods, k)."""
    return torch.einsum("...sai,...taj->...sitj", factor, factor)
