"""The one result type."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchsae.data.errors import InputError
from torchsae.data.grid import Grid
from torchsae.data.survey import SurveyData
from torchsae.results import display, pseudo, queries
from torchsae.results.files import write_csv, write_json
from torchsae.results.labels import label_draws
from torchsae.results.overview import Overview
from torchsae.results.posterior import Posterior, RowModel
from torchsae.results.storage import save_fit
from torchsae.results.summary import logger
from torchsae.sampling.settings import check_level

if TYPE_CHECKING:
    from torchsae.results.plots import Plots

Period = int | tuple[int, int]
PathLike = str | os.PathLike[str]


@dataclass(repr=False, eq=False)
class Fit:
    """Estimates with their joint uncertainty. Models make these; so does ``torchsae.load``.

    Attributes:
        model: ``multires``, ``counts`` or ``fay_herriot``.
        data: What was fitted.
        level: The probability of intervals, unless a method is given another.
        summary: The verdict, warnings, settings and versions, as in ``summary.json``.
        tables: The model's further results, by name.
    """

    model: str
    data: SurveyData
    grid: Grid
    posterior: Posterior
    level: float
    summary: dict[str, Any]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    row_model: Callable[["Fit"], RowModel] | None = None

    @property
    def converged(self) -> bool:
        return bool(self.summary["converged"])

    def warn(self, message: str) -> None:
        """Log a warning and keep it with the results."""
        logger.warning(message)
        self.summary["warnings"].append(message)

    def estimates(self, *, level: float | None = None) -> pd.DataFrame:
        """One row per area and period, as in ``estimates.csv``."""
        return self._named(self.grid.frame(self.posterior.cells(self._level(level))))

    def aggregate(
        self, membership: queries.Table | None = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """Sums over any grouping, as in ``groups.csv``. The default is the data's own groups.

        Args:
            membership: A table, or a file, with the columns ``group`` and ``area``.
        """
        groups, matrix = self.grid.membership_matrix(queries.membership(self, membership))
        if groups:
            columns = self.posterior.sums(matrix, self._level(level))
        else:
            columns = dict.fromkeys(("estimate", "sd", "lower", "upper"), np.empty(0))
        table = self._named(self.grid.frame(columns, groups))
        return table.assign(group=table["area"])

    def change(self, first: Period, second: Period, *, level: float | None = None) -> pd.DataFrame:
        """Each area's change between two years, or two ``(year, month)`` pairs."""
        positions = self.grid.period_position(first), self.grid.period_position(second)
        return self._named(queries.changes(self, [positions], self._level(level)))

    def changes(self, *, level: float | None = None) -> pd.DataFrame:
        """Changes between adjacent periods, as in ``changes.csv``."""
        pairs = [(position - 1, position) for position in range(1, len(self.grid.periods))]
        return self._named(queries.changes(self, pairs, self._level(level)))

    def shares(
        self, membership: queries.Table | None = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """Each area's share of each group it belongs to, by period."""
        members = queries.membership(self, membership)
        return self._named(queries.shares(self, members, self._level(level)))

    def allocate(
        self,
        totals: queries.Table,
        membership: queries.Table | None = None,
        *,
        level: float | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Split outside totals among their groups' areas by the fitted shares.

        Args:
            totals: ``group`` (or ``area``), ``year``, ``estimate`` and, if the totals are
                uncertain, one of ``moe``, ``se`` and ``variance``. Their errors are taken as
                normal, and independent of the shares.
        """
        members = queries.membership(self, membership)
        return self._named(queries.allocations(self, members, totals, self._level(level), seed))

    def predict(
        self, rows: queries.Table, *, level: float | None = None, seed: int = 0
    ) -> pd.DataFrame:
        """The predictive distribution of rows that a survey could publish, with sampling error.

        Args:
            rows: ``area`` (an area or a group), the period and, optionally, the row's ``moe``,
                ``se`` or ``variance``.
        """
        return self._named(queries.predictions(self, rows, self._level(level), seed))

    def pseudo_statistics(self, area: str, *, series: str | None = None) -> pd.DataFrame:
        """What each published row that covers an area implies for it, year by year."""
        return pseudo.pseudo_statistics(Overview(self), area, series)

    def criteria(self) -> dict[str, Any]:
        """LPML, DIC3, mean deviance, the chi-square p-value and PSIS leave-one-out."""
        from torchsae.results.criteria import criteria

        return criteria(self)

    def rows(self) -> RowModel:
        """The model's account of published rows."""
        if self.row_model is None:
            raise InputError(f"A {self.model} fit has no fit criteria or predictive draws.")
        return self.row_model(self)

    def to_arviz(self) -> Any:
        """The draws as ``InferenceData`` under ArviZ 0.x, and as a ``DataTree`` under 1.x."""
        import arviz
        import xarray as xr

        posterior = label_draws(self.posterior.draws(), self.grid)
        if arviz.__version__.startswith("0."):
            return arviz.InferenceData(posterior=posterior)
        return xr.DataTree.from_dict({"posterior": posterior})

    def report(self, path: PathLike, *, geometry: PathLike | None = None) -> None:
        """Write a self-contained HTML report, with maps if given GeoJSON or TopoJSON."""
        from torchsae.results.report import write_report

        write_report(self, Path(path), geometry=geometry)

    @property
    def plot(self) -> "Plots":
        """The figures, such as ``fit.plot.area("01001")``."""
        from torchsae.results.plots import Plots

        return Plots(self)

    def to_excel(self, path: PathLike) -> None:
        """Write a workbook with the summary and every table."""
        from torchsae.results.workbook import write_workbook

        write_workbook(self, path)

    def save(self, path: PathLike) -> None:
        """Write a folder that ``torchsae.load`` opens."""
        save_fit(self, Path(path))

    def write(self, path: PathLike, *, geometry: PathLike | None = None) -> None:
        """Write all that the command writes. ``summary.json`` comes last, and marks the end."""
        from torchsae.results.report import render_report

        folder, overview = Path(path), Overview(self)
        self.save(folder)
        for name, table in overview.tables.items():
            write_csv(table, folder / f"{name}.csv")
        render_report(overview, folder / "report.html", geometry)
        write_json(self.summary, folder / "summary.json")

    def __repr__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)

    def _level(self, level: float | None) -> float:
        return self.level if level is None else check_level(level)

    def _named(self, table: pd.DataFrame) -> pd.DataFrame:
        if self.data.areas.empty:
            return table
        return table.assign(name=table["area"].map(self.data.areas.set_index("area")["name"]))
