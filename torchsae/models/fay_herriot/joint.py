"""The estimates of all areas and periods, with the joint distribution of their errors."""

import math

import torch
from torch import Tensor

from torchsae.models.fay_herriot import prediction, serial
from torchsae.models.fay_herriot.regression import Problem, Regression
from torchsae.results.linear_errors import LinearErrors


def joint_errors(
    problem: Problem,
    regression: Regression,
    mse: Tensor,
    covariance: Tensor,
    *,
    has_direct: Tensor,
    predictable: Tensor,
    log: bool,
) -> tuple[Tensor, LinearErrors]:
    """The estimates on the model's scale and their errors, on the CPU.

    Where the regression cannot predict, the direct estimate and its variance stand in.

    Args:
        mse, has_direct, predictable: (series, periods, areas).
        covariance: (series, periods, periods), of the model errors.
    """
    direct, variance = problem.direct, problem.sampling_variance
    if log:
        # The lognormal whose mean and variance are the published ones.
        variance = torch.where(predictable, variance, variance.log1p())
        direct = direct - variance / 2
    direct = torch.where(has_direct, direct, math.nan)
    mean = torch.where(predictable, prediction.eblup(problem, regression), direct)
    errors = LinearErrors(
        mse=torch.where(predictable, mse, variance).cpu(),
        shrinkage=torch.where(predictable, prediction.shrinkage(problem, regression), 0.0).cpu(),
        sampling_variance=variance.expand_as(mse).cpu(),
        precision=regression.precision.nan_to_num(0.0).cpu(),
        design=problem.design.expand(*mse.shape, -1).cpu(),
        coefficient_covariance=regression.covariance.nan_to_num(0.0).cpu(),
        model_covariance=serial.admissible(covariance).cpu(),
    )
    return mean.cpu(), errors
