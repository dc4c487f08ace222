"""A made-up nation with known truth, surveyed and published as the ACS is.

The truth does not come from the model's prior. It has a business cycle, state and metro shocks,
local trends, heavy-tailed local noise and rare lasting jumps. All rows are made from the same
area-year sampling errors.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from torchsae.data.errors import InputError
from torchsae.data.survey import SurveyData

PUBLISHED_ABOVE = {1: 65_000, 3: 20_000, 5: 0}
"""The population that a place needs for estimates of each length."""

_VARIANCE_PER_COUNT = 45.0
_REWEIGHTING_STANDARD_ERRORS = 0.5


@dataclass(frozen=True)
class Simulation:
    """``truth`` has ``area``, ``year``, ``truth`` and the area's ``shortest_period``."""

    data: SurveyData
    truth: pd.DataFrame


def simulate(
    *,
    areas: int = 400,
    years: tuple[int, int] = (2013, 2017),
    predictors: int = 3,
    errors: str = "overlapping",
    median_population: float = 25_000,
    seed: int = 0,
) -> Simulation:
    """Simulate counties, metros, combined areas, balances of state and states.

    Args:
        years: The first and the last.
        predictors: Population, then noisy administrative counts, every second one useless.
        errors: ``overlapping``, or ``independent`` as the paper assumes.
    """
    times = np.arange(years[0], years[1] + 1)
    if (
        areas < 2
        or len(times) < 1
        or predictors < 0
        or errors not in ("overlapping", "independent")
    ):
        raise InputError("simulate needs 2 areas or more, a year, and a known kind of errors.")
    random = np.random.default_rng(seed)
    codes = np.array([f"sim{area:0{len(str(areas))}d}" for area in range(areas)])
    base = np.exp(random.normal(np.log(median_population), 1.4, areas)).clip(100, 1e7)
    membership, state, metro = _geography(codes, base, random)
    population, truth = _truth(base, state, metro, len(times), random)

    cells = {"area": np.repeat(codes, len(times)), "year": np.tile(times, areas)}
    columns = _predictors(population, truth, predictors, random)
    groups, group_codes = pd.factorize(membership["group"], sort=True)
    members = pd.Index(codes).get_indexer(pd.Index(membership["area"]))
    sums = sparse.csr_array((np.ones(len(groups)), (groups, members)))
    sums.resize((len(group_codes), areas))
    units = sparse.vstack([sparse.eye_array(areas), sums], format="csr")
    names = [f"Simulated county {area}" for area in range(areas)]
    data = SurveyData(
        _publish(units, np.append(codes, group_codes), base, truth, times, errors, random),
        membership,
        pd.DataFrame(cells | columns) if columns else None,
        pd.DataFrame({"area": codes, "name": names}),
        notes=["These data are simulated."],
    )
    shortest = np.select(
        [base > limit for limit in PUBLISHED_ABOVE.values()], list(PUBLISHED_ABOVE)
    )
    known = {"truth": truth.ravel(), "shortest_period": np.repeat(shortest, len(times))}
    return Simulation(data, pd.DataFrame(cells | known))


def _geography(
    codes: np.ndarray, population: np.ndarray, random: np.random.Generator
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Counties lie on a line, and states, metros and combined areas are runs of them, so some
    metros cross a state line. Returns the membership, and each county's state and metro (or -1)."""
    areas = len(codes)
    states = int(np.clip(areas // 60, 1, 52))
    state = np.sort(np.append(np.arange(states), random.integers(states, size=areas - states)))
    run = np.cumsum(random.random(areas) < 0.5)
    large = np.bincount(run, population) > 0.4 * np.median(population)
    metro = np.where((large & (random.random(len(large)) < 0.62))[run], run, -1)
    combined = np.where((metro >= 0) & (random.random(len(large)) < 0.55)[run // 4], run // 4, -1)
    balance = np.where(metro < 0, state, -1)
    kinds = {"state": state, "metro": metro, "combined": combined, "balance": balance}
    parts = [
        pd.DataFrame(
            {"group": [f"{kind}:{n}" for n in number[number >= 0]], "area": codes[number >= 0]}
        )
        for kind, number in kinds.items()
    ]
    return pd.concat(parts, ignore_index=True), state, metro


def _truth(
    base: np.ndarray, state: np.ndarray, metro: np.ndarray, years: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """(area, year) populations and true counts."""
    areas, time = len(base), np.arange(years) - (years - 1) / 2

    def walk(count: int, step: float) -> np.ndarray:
        path = np.cumsum(step * random.standard_t(4, (count, years)) / np.sqrt(2), axis=1)
        return path - path.mean(axis=1, keepdims=True)

    population = base[:, None] * np.exp(random.normal(0.003, 0.01, (areas, 1)) * time)
    volatility = (base[:, None] / 1e5) ** -0.15
    jumps = np.cumsum(
        (random.random((areas, years)) < 0.02) * random.normal(0, 0.06, (areas, years)), 1
    )
    local = walk(areas, 0.01) + random.normal(0, 0.006, (areas, 1)) * time + jumps
    cycle = 0.03 * np.sin(time * 0.7 + random.uniform(0, 2 * np.pi))
    regional = walk(state.max() + 1, 0.007)[state]
    regional += walk(metro.max() + 2, 0.005)[metro] * (metro >= 0)[:, None]
    rate = np.exp(random.normal(np.log(0.42), 0.15, (areas, 1)))
    return population, population * rate * np.exp(cycle + regional + volatility * local)


def _predictors(
    population: np.ndarray, truth: np.ndarray, count: int, random: np.random.Generator
) -> dict[str, np.ndarray]:
    columns = {"population": population.round().ravel()} if count else {}
    for number in range(1, count):
        signal = truth if number % 2 else population
        noise = random.normal(-1, 0.3, (len(truth), 1)) + random.normal(0, 0.04, truth.shape)
        columns[f"records_{number}"] = (signal * np.exp(noise)).round().ravel()
    return columns


def _publish(
    units: sparse.csr_array,
    codes: np.ndarray,
    population: np.ndarray,
    truth: np.ndarray,
    times: np.ndarray,
    errors: str,
    random: np.random.Generator,
) -> pd.DataFrame:
    """Every window of every length, for the (unit, area) sums that are populous enough."""
    effect = np.exp(random.normal(0, 0.2, (len(truth), 1)))
    variance = (
        _VARIANCE_PER_COUNT * effect * truth.mean(axis=1, keepdims=True) * np.ones_like(truth)
    )
    shared = errors == "overlapping"
    measured = units @ (truth + shared * np.sqrt(variance) * random.standard_normal(truth.shape))
    variance, population = units @ variance, units @ population
    parts = []
    for length, limit in PUBLISHED_ABOVE.items():
        own = (_REWEIGHTING_STANDARD_ERRORS * (length > 1) if shared else 1) / np.sqrt(length)
        for first in range(len(times) - length + 1):
            window = slice(first, first + length)
            yearly = variance[:, window].mean(axis=1)
            estimate = measured[:, window].mean(axis=1) + own * random.normal(0, np.sqrt(yearly))
            part = {
                "area": codes,
                "start_year": times[first],
                "end_year": times[first] + length - 1,
                "estimate": estimate.round().clip(0),
                "variance": yearly * (shared / length + own**2),
            }
            parts.append(pd.DataFrame(part)[population > limit])
    return pd.concat(parts, ignore_index=True)
