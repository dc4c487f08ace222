"""Which published rows the model uses, laid out as (series, periods, areas) arrays."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from torchsae.data.errors import InputError, counted, listed
from torchsae.data.grid import Grid
from torchsae.data.survey import SurveyData


@dataclass(frozen=True)
class DirectEstimates:
    """Each (series, periods, areas), NaN where not given. `row` is the source row, or -1."""

    estimate: np.ndarray
    variance: np.ndarray
    respondents: np.ndarray
    row: np.ndarray


def single_period_rows(data: SurveyData, notes: list[str]) -> tuple[Grid, pd.DataFrame]:
    """The rows that cover one period, and the grid of the periods in which areas have any."""
    rows = data.estimates
    grid = Grid.from_data(data)
    single = rows[rows["start_year"] == rows["end_year"]]
    of_areas = single[grid.area_positions(single["area"]) >= 0]
    if of_areas.empty:
        raise InputError(
            f"{data.source('estimates')} has no single-year row for an area, and the Fay-Herriot "
            "model uses no others. Use model=multires for multi-year rows and rows of groups."
        )
    if longer := len(rows) - len(single):
        notes.append(
            f"Left out {counted(longer, 'row')} of several years' length: the Fay-Herriot model "
            "uses single years only. model=multires uses them all."
        )
    used = np.zeros(len(grid.periods), dtype=bool)
    used[grid.period_positions(of_areas)] = True
    if not used.all():
        unused = [period_name(grid, position) for position in np.flatnonzero(~used).tolist()]
        notes.append(f"No estimates for {listed(unused)}: no area has a single-year row there.")
    return replace(grid, periods=np.asarray(grid.periods)[used].tolist()), single


def lay_out(rows: pd.DataFrame, grid: Grid, codes: list[str]) -> DirectEstimates:
    """Place the rows of the areas, or groups, named by `codes`."""
    label = pd.Index(codes, dtype=str).get_indexer(pd.Index(rows["area"]))
    where = np.stack([grid.series_positions(rows), grid.period_positions(rows), label])
    inside = (where >= 0).all(axis=0)

    def cube(values: np.ndarray, absent: float) -> np.ndarray:
        array = np.full((len(grid.series), len(grid.periods), len(codes)), absent)
        array[tuple(where[:, inside])] = values[inside]
        return array

    columns = rows.reindex(columns=["estimate", "variance", "n"]).to_numpy(float).T
    estimate, variance, respondents = (cube(column, np.nan) for column in columns)
    return DirectEstimates(estimate, variance, respondents, cube(rows.index.to_numpy(), -1))


def in_logs(direct: DirectEstimates, data: SurveyData, notes: list[str]) -> DirectEstimates:
    """Log estimates with their linearised variances. An estimate of 0 becomes missing."""
    if (negative := direct.estimate < 0).any():
        raise InputError(
            f"{data.locate('estimates', direct.row[negative].min())}: the estimate is negative, "
            "and model.transform=log needs counts."
        )
    zero = direct.estimate == 0
    if zero.any():
        notes.append(
            f"{counted(zero.sum(), 'direct estimate')} of 0 cannot be logged "
            f"({name_rows(data, direct.row[zero])}). The regression predicts those areas."
        )
    positive = np.where(zero, np.nan, direct.estimate)
    return replace(direct, estimate=np.log(positive), variance=direct.variance / positive**2)


def name_rows(data: SurveyData, rows: np.ndarray) -> str:
    """Name the first few of some rows of the estimates, for a message."""
    plural = "s" if len(rows) > 1 else ""
    return f"{data.source('estimates')}, row{plural} {listed(np.sort(rows))}"


def period_name(grid: Grid, position: int) -> str:
    period = grid.periods[position]
    return f"{period // 100}-{period % 100:02d}" if grid.monthly else str(period)


def name_fits(grid: Grid, chosen: np.ndarray) -> str:
    """Name the regressions picked by a (series, periods) mask, for a message."""
    return listed(
        period_name(grid, period) + (f" of series {grid.series[series]}" * grid.has_series)
        for series, period in np.argwhere(chosen)
    )
