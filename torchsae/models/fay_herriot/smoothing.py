"""A generalised variance function: noisy sampling variances replaced by a fitted trend."""

import torch
from torch import Tensor


def smooth_variances(variance: Tensor, covariates: Tensor, usable: Tensor) -> Tensor:
    """Regress log variances on covariates, and return the fitted variances.

    The fit is rescaled so that the given variances average 1 relative to it, which undoes the
    bias of working in logs (Duan's smearing estimate). A variance of 0 marks an exact estimate
    and stays 0.

    Args:
        variance: (*batch, areas), NaN where not given.
        covariates: (*batch, areas, c), finite. They may be collinear; an intercept is added.
        usable: (*batch, areas), the areas that have a direct estimate.

    Returns:
        (*batch, areas); unchanged for a batch member with too few variances to fit.
    """
    fitted_on = usable & (variance > 0)
    weight = fitted_on.to(variance.dtype)
    count = weight.sum(-1, keepdim=True)
    share = weight / count.clamp(min=1)
    logs = torch.where(fitted_on, variance, 1.0).log()
    centred = covariates - share[..., None, :] @ covariates
    weighted = (share[..., None] * centred).mT
    inverse = torch.linalg.pinv(weighted @ centred, atol=1e-12, hermitian=True)
    trend = (centred @ inverse @ (weighted @ logs[..., None])).squeeze(-1)
    ratio = torch.where(fitted_on, (logs - trend).exp(), 0.0)
    smooth = trend.exp() * (share * ratio).sum(-1, keepdim=True)
    enough = count > covariates.shape[-1] + 1
    return torch.where(enough & usable & (variance != 0), smooth, variance)
