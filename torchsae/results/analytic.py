"""A posterior given by formulas: normal or lognormal, and perhaps controlled to totals."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from statistics import NormalDist
from typing import ClassVar

import numpy as np
import torch
import xarray as xr
from scipy import sparse
from torch import Tensor

from torchsae.data.grid import Grid
from torchsae.results.linear_errors import LinearErrors
from torchsae.results.posterior import Columns
from torchsae.results.significance import false_discovery_rate, two_sided_p_value
from torchsae.results.structured import StructuredCovariance, sum_by

_CHAINS = 4
_FEWEST_DRAWS, _MOST_DRAWS = 10, 250
_STORED_VALUES = 10_000_000
_CHUNK_VALUES = 500_000


@dataclass(frozen=True)
class Control:
    """Totals that disjoint blocks of areas must add up to.

    Attributes:
        block: (areas,), each area's block.
        total: (series, periods, blocks), NaN where a block is not controlled.
        variance: (series, periods, blocks), of the totals; finite.
    """

    block: Tensor
    total: Tensor
    variance: Tensor


class AnalyticPosterior:
    """Estimates whose errors have a known covariance. All tensors are on the CPU.

    Args:
        mean: (series, periods, areas), on the model's scale; NaN where there is no estimate.
        errors: On the model's scale, and finite throughout.
        log: Whether the model's scale is the logarithm of the estimates'.
        seed: For `draws`, which no interval depends on.
    """

    kind: ClassVar[str] = "analytic"

    def __init__(
        self, mean: Tensor, errors: LinearErrors, *, log: bool, control: Control | None, seed: int
    ) -> None:
        self._mean, self._errors, self._control = mean, errors, control
        self._log, self._seed = log, seed
        self._draws: xr.Dataset | None = None
        self._uncontrolled = (mean + errors.mse / 2).exp() if log else mean
        self._estimate = self._uncontrolled
        if control is not None:
            self._ratio, self._share = _raking(self._uncontrolled, control.block, control.total)
            self._estimate = self._uncontrolled * self._ratio

    def cells(self, level: float) -> Columns:
        variance = self._by_period(lambda covariance: covariance.diagonal())
        return _as_cubes(self._interval(self._estimate, variance, level))

    def sums(self, membership: sparse.csr_array, level: float) -> Columns:
        group, area, groups = _members(membership)
        with_group = self._by_period(lambda covariance: covariance.with_group(group, area, groups))
        estimate = sum_by(self._estimate[..., area], group, groups)
        return _as_cubes(self._interval(estimate, sum_by(with_group, group, groups), level))

    def shares(self, membership: sparse.csr_array, level: float) -> Columns:
        """Each (series, member, period), by the delta method, in ``membership.tocoo()`` order."""
        group, area, groups = _members(membership)
        own = self._by_period(lambda covariance: covariance.diagonal())[..., area]
        with_group = self._by_period(lambda covariance: covariance.with_group(group, area, groups))
        of_group = sum_by(with_group, group, groups)[..., group]
        estimate = self._estimate[..., area]
        total = sum_by(estimate, group, groups)[..., group]
        share = estimate / total
        variance = (own - 2 * share * with_group + share**2 * of_group) / total**2
        columns = self._interval(share, variance, level)
        if self._log:
            columns["upper"] = columns["upper"].clamp(max=1)
        return _as_cubes(columns)

    def change(self, first: int, second: int, level: float) -> Columns:
        change = self._estimate[:, second] - self._estimate[:, first]
        variance = torch.zeros_like(change)
        if first != second:
            pair = torch.tensor([first, second], dtype=torch.int64, device=change.device)
            between = self._covariance(pair[:1], pair[1:]).diagonal()[:, 0]
            variance = self._covariance(pair).diagonal().sum(1) - 2 * between
        columns = _normal_interval(change, variance, level)
        columns["p_value"] = two_sided_p_value(change, columns["sd"])
        columns["fdr"] = false_discovery_rate(columns["p_value"])
        return {name: values.numpy() for name, values in columns.items()}

    def draws(self) -> xr.Dataset:
        """Independent draws, fewer for a large fit, laid out as four chains."""
        if self._draws is None:
            cells = self._mean.numel()
            per_chain = min(max(_STORED_VALUES // (_CHAINS * cells), _FEWEST_DRAWS), _MOST_DRAWS)
            series, periods, areas = self._mean.shape
            values = np.empty((_CHAINS * per_chain, series, areas, periods))
            generator = torch.Generator(device=self._mean.device).manual_seed(self._seed)
            chunks = np.array_split(values, min(len(values), 1 + values.size // _CHUNK_VALUES))
            errors = self._errors.draws(map(len, chunks), generator)
            for chunk, error in zip(chunks, errors, strict=True):
                chunk[:] = self._as_estimates(self._mean - error, generator).mT.numpy()
            dims = "chain", "draw", "series", "area", "period"
            by_chain = values.reshape(_CHAINS, per_chain, *values.shape[1:])
            self._draws = xr.Dataset({"estimate": (dims, by_chain)})
        return self._draws

    def stored(self) -> dict[str, xr.Dataset]:
        groups = {"mean": _to_dataset({"mean": self._mean}), "errors": _to_dataset(self._errors)}
        groups["mean"].attrs = {"log": int(self._log), "seed": self._seed}
        if self._control is not None:
            groups["control"] = _to_dataset(self._control)
        return groups

    @classmethod
    def restore(cls, groups: dict[str, xr.Dataset], grid: Grid) -> AnalyticPosterior:
        posterior = cls(
            _to_tensors(groups["mean"])["mean"],
            LinearErrors(**_to_tensors(groups["errors"])),
            log=bool(groups["mean"].attrs["log"]),
            control=Control(**_to_tensors(groups["control"])) if "control" in groups else None,
            seed=int(groups["mean"].attrs["seed"]),
        )
        posterior._draws = groups["posterior"]
        return posterior

    def _covariance(self, first: Tensor, second: Tensor | None = None) -> StructuredCovariance:
        """Of the final estimates' errors, in periods `first` or between them and `second`."""
        same = second is None
        if second is None:
            second, covariance = first, self._errors.within(first)
        else:
            covariance = self._errors.between(first, second)
        if self._log:
            means = self._uncontrolled.nan_to_num(0.0)
            covariance = covariance.exponentiated(means[:, first], means[:, second])
        if self._control is None:
            return covariance
        return covariance.scaled(self._ratio[:, first], self._ratio[:, second]).controlled(
            self._control.block,
            self._share[:, first],
            self._share[:, second],
            self._control.variance[:, first] * same,
        )

    def _by_period(self, measure: Callable[[StructuredCovariance], Tensor]) -> Tensor:
        """Measure every period's covariance, a few periods at a time to bound memory."""
        periods = torch.arange(self._mean.shape[1], device=self._mean.device)
        chunks = periods.split(max(1, _CHUNK_VALUES // self._mean[:, 0].numel()))
        return torch.cat([measure(self._covariance(chunk)) for chunk in chunks], dim=1)

    def _interval(self, estimate: Tensor, variance: Tensor, level: float) -> dict[str, Tensor]:
        columns = _normal_interval(estimate, variance, level)
        if self._log:
            # The lognormal with this mean and variance: exact for an area that is not controlled.
            log_variance = (columns["sd"] / estimate).square().log1p()
            logs = _normal_interval(-log_variance / 2, log_variance, level)
            columns |= {bound: estimate * logs[bound].exp() for bound in ("lower", "upper")}
        return columns

    def _as_estimates(self, values: Tensor, generator: torch.Generator) -> Tensor:
        """Take draws from the model's scale to the estimates', and control them."""
        values = values.exp() if self._log else values
        if self._control is None:
            return values
        total, sd = self._control.total, self._control.variance.sqrt()
        noise = torch.randn(
            (len(values), *total.shape), generator=generator, dtype=total.dtype, device=total.device
        )
        return values * _raking(values, self._control.block, total + sd * noise)[0]


def _raking(values: Tensor, block: Tensor, total: Tensor) -> tuple[Tensor, Tensor]:
    """Each area's factor and its share of its block; 1 and 0 where there is no total."""
    sums = sum_by(values, block, total.shape[-1])[..., block]
    total = total[..., block]
    free = total.isnan()
    return torch.where(free, 1.0, total / sums), torch.where(free, 0.0, values / sums)


def _normal_interval(estimate: Tensor, variance: Tensor, level: float) -> dict[str, Tensor]:
    sd = torch.where(estimate.isnan(), math.nan, variance.clamp(min=0).sqrt())
    margin = NormalDist().inv_cdf((1 + level) / 2) * sd
    return {"estimate": estimate, "sd": sd, "lower": estimate - margin, "upper": estimate + margin}


def _members(membership: sparse.csr_array) -> tuple[Tensor, Tensor, int]:
    group, area = (torch.from_numpy(i.astype(np.int64)) for i in membership.tocoo().coords)
    return group, area, membership.shape[0]


def _as_cubes(columns: dict[str, Tensor]) -> Columns:
    return {name: values.mT.numpy().copy() for name, values in columns.items()}


def _to_dataset(source: dict[str, Tensor] | LinearErrors | Control) -> xr.Dataset:
    if not isinstance(source, dict):
        source = {field.name: getattr(source, field.name) for field in fields(source)}
    return xr.Dataset(
        {
            name: ([f"{name}_{axis}" for axis in range(tensor.ndim)], tensor.numpy())
            for name, tensor in source.items()
        }
    )


def _to_tensors(dataset: xr.Dataset) -> dict[str, Tensor]:
    return {str(name): torch.from_numpy(array.to_numpy()) for name, array in dataset.items()}
