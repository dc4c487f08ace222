"""Priors of the lognormal error, for the models that estimate the sampling variances.

Errors and totals guide each other's sampling. So each prior is handed `totals`, which samples the
rows' log totals given the variance of their errors, roughly, and calls it when it is ready.
"""

from collections.abc import Callable
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchsae.models.counts.guided import (
    Evidence,
    RandomWalk,
    guided_normal,
    guided_regression,
    normal_approximation,
    normal_log_prob,
    score,
)
from torchsae.models.counts.observations import Observations
from torchsae.models.counts.scales import half_normal, half_student, log_normal

Totals = Callable[[Tensor], Tensor]

_PAPER_ERROR_SD_VARIANCE = 0.1


class Dispersion(NamedTuple):
    """Each (period, row).

    Attributes:
        log_total: the log of the true count.
        log_variance: of the lognormal error; the paper's phi squared.
        excess: the error's squared CV, exp(log_variance) - 1.
        shape: of the gamma distribution of the estimated squared CV.
        understatement: the true squared CV over the mean of its estimate.
    """

    log_total: Tensor
    log_variance: Tensor
    excess: Tensor
    shape: Tensor
    understatement: Tensor


def paper_dispersion(
    seen: Observations, levels: Tensor, walk: RandomWalk, totals: Totals
) -> Dispersion:
    """Equations 10 and 11 or, over several periods, 18 to 20. `levels` is (level, row), one-hot."""
    concentration = half_normal("root_concentration", len(levels)).square() @ levels
    shape = concentration * (0.5 * seen.respondents)
    rough = seen.excess.log1p()
    # What the estimated variance says of the log of the error's sd.
    sensitivity = 2 * rough * (1 + 1 / seen.excess)
    evidence = Evidence(0.5 * rough.log(), shape * (_reliability(seen) * sensitivity.square()))
    if seen.periods == 1:
        spread = torch.tensor(_PAPER_ERROR_SD_VARIANCE**0.5)
        mean = (half_normal("error_slope", len(levels)) @ levels) * seen.respondents.rsqrt()
    else:
        spread = half_student("error_sd_spread", len(levels)) @ levels
        terms = torch.ones_like(rough), seen.respondents.rsqrt()
        coefficients, mean = guided_regression(
            "error_coefficients",
            torch.cat([levels[:, None] * term for term in terms]),
            Evidence(rough.sqrt(), evidence.precision / (evidence.precision * spread**2 + rough)),
            walk,
            variances=walk.with_level(1.0, half_student("error_step_sd").square()),
            weight=seen.has_squared_cv * seen.respondents.clamp(max=20.0),
        )
        pyro.deterministic("error_coefficients", coefficients)
    log_variance = _positive_normal("error_sd", mean, spread, evidence).square() * ~seen.exact
    unbiased = torch.ones_like(rough)
    return Dispersion(totals(log_variance), log_variance, log_variance.expm1(), shape, unbiased)


def pooled_dispersion(
    seen: Observations, levels: Tensor, walk: RandomWalk, totals: Totals
) -> Dispersion:
    """Pool the rows' squared CVs around a curve in 1 / n, and allow for their small-sample bias."""
    shape = log_normal("concentration", 0.5, 1.0) * (0.5 * seen.respondents)
    understatement = 1 + log_normal("bias_respondents", 3.0, 1.0) / seen.respondents
    variance = log_normal("error_spread", 0.5, 0.7).square()
    if seen.periods > 1:
        # A row keeps much of its sample, and so of its departure from the curve, over time.
        variance = walk.with_level(variance, 0.0)
        variance = variance + log_normal("error_period_spread", 0.3, 0.7).square()

    def by_component(guess: Tensor) -> Evidence:
        precision = shape * _reliability(seen)
        if seen.periods == 1:
            return Evidence(guess, precision)
        mean_precision = precision.mean(0) + 1e-12
        return Evidence(walk.to_components(precision * guess) / mean_precision, mean_precision)

    def excess_from(log_unit: Tensor, own: Tensor) -> Tensor:
        pooled = torch.exp(log_unit + walk.to_periods(own)) / seen.respondents
        return torch.where(seen.trusted, seen.excess * ~seen.exact, pooled)

    implied = torch.log(seen.excess * seen.respondents) + understatement.log()
    guess, precision = by_component(implied)
    constant = walk.to_components(torch.ones_like(seen.respondents))
    weight = constant * precision / (1 + precision * variance)
    total = (weight * constant).sum() + 1e-12
    height = Evidence((weight * guess).sum() / total, total)
    log_unit = guided_normal("unit_squared_cv", torch.tensor(2.0**2), height)
    pyro.deterministic("unit_squared_cv", log_unit.exp())
    rough, _ = normal_approximation(variance, Evidence(guess - log_unit * constant, precision))
    log_total = totals(excess_from(log_unit, rough).log1p())

    # A sample that overshoots tends to misjudge its own CV too, in a direction that is learned.
    overshoot = ((seen.count + 0.5).log() - log_total) * seen.variance_is_data
    tilted = pyro.sample("tilt", dist.Normal(0.0, 0.5)) * overshoot
    own = guided_normal("errors", variance, by_component(implied - log_unit - tilted))
    excess = excess_from(log_unit, own)
    return Dispersion(log_total, excess.log1p(), excess, shape, understatement / tilted.exp())


def _reliability(seen: Observations) -> Tensor:
    """How far the estimated variance speaks of the lognormal error and not of Poisson noise."""
    return seen.variance_is_data * (seen.excess / seen.squared_cv).square()


def _positive_normal(name: str, mean: Tensor, sd: Tensor, of_log: Evidence) -> Tensor:
    """Sample from a normal distribution truncated at zero, given evidence about the log value."""
    standard = mean / sd
    typical = softplus(standard)
    prior_precision = 1 + typical.square()
    precision = prior_precision + of_log.precision
    centre = (prior_precision * (typical * sd).log() + of_log.precision * of_log.guess) / precision
    spread = precision.rsqrt()
    log_value = centre + spread * score(name, centre.shape)
    value = log_value.exp()
    normaliser = torch.erfc(standard * -(0.5**0.5))
    log_prob = normal_log_prob(value - mean, sd * sd) + log_value + torch.log(spread / normaliser)
    pyro.factor(f"{name}_prior", log_prob)
    return value
