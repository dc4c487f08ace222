"""One fit's data as the Pyro models see them, with the rough summaries that guide sampling."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsae.models.counts.guided import Evidence

# Stands for an exposure of 0, whose log the models cannot take.
_LEAST_EXPOSURE = 1e-30
# The variance of an area effect that rough summaries assume.
NOMINAL_EFFECT_VARIANCE = 0.1


@dataclass(frozen=True)
class Observations:
    """Rows are the areas followed by the groups. Nothing here depends on a latent value.

    Attributes:
        estimate: (period, row), NaN without a sample.
        variance: (period, row), NaN if unknown, and 0 for a known total.
        respondents: (period, row), at least 1.
        exposure: (period, area).
        predictors: (predictor, period, area).
        membership: (group, area).
        pooled: whether the prior is ours, which treats zeros and very small variances its own way.
    """

    estimate: Tensor
    variance: Tensor
    respondents: Tensor
    exposure: Tensor
    predictors: Tensor
    membership: Tensor
    pooled: bool

    @property
    def periods(self) -> int:
        return len(self.estimate)

    @cached_property
    def observed(self) -> Tensor:
        return ~self.estimate.isnan()

    @cached_property
    def count(self) -> Tensor:
        return self.estimate.nan_to_num()

    @cached_property
    def exact(self) -> Tensor:
        return self.variance == 0

    @cached_property
    def has_variance(self) -> Tensor:
        return self.observed & ~self.variance.isnan()

    @cached_property
    def has_squared_cv(self) -> Tensor:
        return (self.variance > 0) & (self.estimate > 0)

    @cached_property
    def squared_cv(self) -> Tensor:
        return torch.where(self.has_squared_cv, self.variance / self.estimate.square(), 1.0)

    @cached_property
    def excess(self) -> Tensor:
        """The part of the squared CV above Poisson noise, kept a little above zero."""
        excess = self.squared_cv - 1 / self.count.clamp(min=1.0)
        return torch.maximum(excess, 0.1 * self.squared_cv)

    @cached_property
    def typical_excess(self) -> Tensor:
        """The excess of one respondent: the mean over rows with a variance, or else 1."""
        weight = self.has_squared_cv.to(self.count.dtype)
        total = (weight * self.excess * self.respondents).sum()
        return torch.where(weight.sum() > 0, total / weight.sum().clamp(min=1.0), 1.0)

    @cached_property
    def trusted(self) -> Tensor:
        """Rows too precise to be from the same design as the rest, whose variance is not pooled."""
        if not self.pooled:
            return self.exact
        apart = 20 * self.excess * self.respondents < self.typical_excess
        return self.exact | (self.has_squared_cv & apart & (self.respondents >= 30))

    @cached_property
    def variance_is_data(self) -> Tensor:
        """Rows whose estimated variance enters the likelihood of the joint models."""
        return self.has_squared_cv & ~self.trusted

    @cached_property
    def rough_log_variance(self) -> Tensor:
        """The variance of the lognormal error, from the row's own variance where it has many."""
        own = self.has_squared_cv * self.respondents / (self.respondents + 20)
        excess = own * self.excess + (1 - own) * self.typical_excess / self.respondents
        nearly_sure = self.has_squared_cv & (self.respondents > 50)
        return torch.where(nearly_sure, self.excess, excess).log1p() * ~self.exact

    @cached_property
    def populated(self) -> Tensor:
        return (self.exposure > 0).to(self.exposure.dtype)

    @cached_property
    def log_exposure(self) -> Tensor:
        return self.exposure.clamp(min=_LEAST_EXPOSURE).log()

    @cached_property
    def row_exposure(self) -> Tensor:
        exposure = self.exposure.clamp(min=_LEAST_EXPOSURE)
        return torch.cat([exposure, exposure @ self.membership.T], -1)

    @cached_property
    def overall_log_rate(self) -> Tensor:
        covered = (self.row_exposure * self.observed).sum((-2, -1), keepdim=True)
        return torch.log((self.count.sum((-2, -1), keepdim=True) + 0.5) / covered)

    def rate_evidence(self, log_variance: Tensor) -> Evidence:
        """What each area's own estimate says of its log rate, given the error of every row."""
        areas = self.exposure.shape[1]
        count, log_variance = self.count[:, :areas], log_variance[:, :areas]
        # A zero is taken at its word only where few were expected, or the model must take it so.
        expected = self.exposure * self.overall_log_rate.exp()
        few = 10 if self.pooled else torch.inf
        heeded = self.observed[:, :areas] & ((count > 0) | (expected < few))
        guess = ((count + 0.5).log() - self.log_exposure) * heeded + 0.5 * log_variance
        return Evidence(guess, heeded / (log_variance + 1 / (count + 0.5)))

    def chance_of_no_report(
        self, log_total: Tensor, reporting_rate: Tensor, *, joint: bool
    ) -> Tensor:
        """The chance that no respondent has anything to report: (period, row).

        Reports are Poisson, `reporting_rate` of them per respondent where the rate is typical.
        A row whose variance is taken as known has no room for this, and gets 0.
        """
        log_typical = self.row_exposure.log() + self.overall_log_rate
        reports = reporting_rate * torch.exp(log_total + (self.respondents.log() - log_typical))
        possible = (~self.exact if joint else ~self.has_variance).double()
        return possible * torch.exp(-1e-8 - reports)  # never quite certain
