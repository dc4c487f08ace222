"""Tests of many changes at once."""

import math

import torch
from torch import Tensor


def two_sided_p_value(estimate: Tensor, sd: Tensor) -> Tensor:
    """Of the hypothesis that a normal estimate's true value is 0."""
    return torch.where(estimate == 0, 1.0, torch.erfc(estimate.abs() / (sd * math.sqrt(2))))


def false_discovery_rate(p_value: Tensor) -> Tensor:
    """Benjamini-Hochberg adjusted p-values along the last axis. NaN is not a test."""
    tested = ~p_value.isnan()
    ordered, order = torch.where(tested, p_value, math.inf).sort(-1)
    rank = torch.arange(1, ordered.shape[-1] + 1, dtype=ordered.dtype, device=ordered.device)
    bound = ordered * tested.sum(-1, keepdim=True) / rank
    adjusted = bound.flip(-1).cummin(-1).values.flip(-1).clamp(max=1)
    return torch.where(tested, torch.empty_like(adjusted).scatter_(-1, order, adjusted), math.nan)
