"""Covariances and precisions over equally spaced times."""

import torch
from torch import Tensor


def lag_matrix(times: int, device: torch.device) -> Tensor:
    """(time, time) distances, which index a covariance given by lag."""
    steps = torch.arange(times, device=device)
    return (steps[:, None] - steps).abs()


def rational_quadratic(log_parameters: Tensor, times: int, nugget: float) -> tuple[Tensor, Tensor]:
    """(1 + lag^2 / (length shape))^-shape / precision, with a relative nugget at lag 0.

    Args:
        log_parameters: (*batch, 3): the logs of precision, length and shape.

    Returns:
        The covariance by lag, (time, *batch), and its derivatives by the log parameters,
        (3, time, *batch).
    """
    precision, length, shape = log_parameters.exp().unbind(-1)
    lags = torch.arange(times, dtype=shape.dtype, device=shape.device).view(-1, *[1] * shape.ndim)
    distance = lags.square() / (length * shape)
    exponent = shape * distance.log1p()
    value = ((-exponent).exp() + nugget * (lags == 0)) / precision
    stretch = shape * distance / (1 + distance)
    return value, torch.stack([-value, value * stretch, value * (stretch - exponent)])


def neighbours(times: int, like: Tensor) -> Tensor:
    """(time, time), one for adjacent times."""
    return (lag_matrix(times, like.device) == 1).to(like.dtype)


def autoregressive_precision(correlation: Tensor, times: int) -> Tensor:
    """(*batch,) -> (*batch, time, time), for a stationary AR(1) series with unit innovations."""
    adjacent = neighbours(times, correlation)
    correlation = correlation[..., None, None]
    inner = torch.diag(adjacent.sum(0) - 1)
    identity = torch.eye(times, dtype=inner.dtype, device=inner.device)
    return identity + correlation.square() * inner - correlation * adjacent
