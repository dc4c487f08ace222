"""Both sampled models on several series: in smaller and smaller batches, and less a bad one."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchsae
from torchsae import InputError, SamplerSettings
from torchsae.models import multires
from torchsae.models.multires.inputs.build import build_inputs
from torchsae.models.multires.inputs.selection import of_series
from torchsae.models.multires.model import build_sampler
from torchsae.presentation.overview import Overview
from torchsae.results import rounding, storage
from torchsae.sampling import batches, driver, store

BRIEF = SamplerSettings(chains=2, warmup=6, draws=8)
SCALES = {"a": 1, "b": 1000, "c": 30}


@pytest.fixture(scope="module")
def table():
    """The last series has no 1-year rows in half the areas, so it would sort them otherwise."""
    data = multires.simulate(areas=30, median_population=90_000).data
    rows = pd.concat(
        data.estimates.assign(
            series=name,
            estimate=data.estimates["estimate"] * scale,
            variance=data.estimates["variance"] * scale**2,
        )
        for name, scale in SCALES.items()
    )
    yearly = (rows["start_year"] == rows["end_year"]) & rows["area"].isin(data.area_codes[::2])
    return data.replace(estimates=rows[~yearly | (rows["series"] != "c")].reset_index(drop=True))


@pytest.mark.parametrize("prior", ["regression", "shared", "paper"])
def test_some_series_take_their_part_of_the_state(prior, table, monkeypatch):
    monkeypatch.setenv("TORCHSAE_COMPILE", "0")
    inputs = build_inputs(table, torchsae.Multiresolution(prior=prior), torch.device("cpu"))
    whole, part = (build_sampler(of_series(inputs, some, [])) for some in ([0, 1, 2], [2]))
    generator = torch.Generator().manual_seed(1)
    starts = whole.start(3, generator), part.start(3, generator)
    shapes = [{name: value.shape for name, value in start.items()} for start in starts]
    state = whole.sweep(starts[0], generator, step=0, warmup=1)
    narrow = batches.narrowed(state, *shapes, np.array([False, False, True]))
    for name, values in whole.record(state).items():
        torch.testing.assert_close(part.record(narrow)[name], values[:, 2:])
    assert len(part.inputs.nesting.area_panels) == len(inputs.nesting.area_panels)
    moved = part.record(part.sweep(narrow, generator, step=1, warmup=1))["estimate"].sum()
    assert abs(moved / whole.record(state)["estimate"][:, 2].sum() - 1) < 0.05


def test_a_large_fit_less_a_bad_series_loads_as_it_was_written(table, monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHSAE_COMPILE", "0")
    monkeypatch.setattr(batches, "_BATCH_VALUES", 1)
    rows = table.estimates
    row = rows.index[rows["series"] == "b"][3]
    data = table.replace(estimates=rows.assign(variance=rows["variance"].drop(row)))
    for module, limit in (rounding, "LARGE"), (storage, "LARGE"), (store, "_DOUBLE"):
        monkeypatch.setattr(module, f"{limit}_BYTES", 0)
    monkeypatch.setattr("torchsae.presentation.report.render_report", lambda *_: None)
    torchsae.Multiresolution().fit(data, seed=1, sampler=BRIEF).write(tmp_path)
    fit = torchsae.load(tmp_path)
    for name, table in (Overview(fit).tables | fit.rows().tables()).items():
        assert table.to_csv(index=False) == (tmp_path / f"{name}.csv").read_bytes().decode(), name
    assert fit.posterior.draws()["estimate"].dtype == np.float32
    assert np.isfinite(fit.criteria()["lpml"])
    cause = fit.summary["left_out"]["b"]
    assert f"row {row}: no margin" in cause
    assert f"IN DOUBT: The series 'b' is left out. {cause}" in fit.summary["doubts"]
    totals = fit.estimates().groupby("series")["estimate"].sum()
    assert list(totals.index) == ["a", "c"] and totals["c"] / totals["a"] == pytest.approx(30, 0.05)
    with pytest.raises(InputError, match="no margin"):
        torchsae.Multiresolution().fit(
            data.replace(estimates=data.estimates.query("series == 'b'"))
        )


def test_counts_leaves_out_a_series_that_lacks_a_month_and_leaves_the_finished(monkeypatch):
    first, *rest = "abcd"
    cells = pd.MultiIndex.from_product([[first, *rest], list("xyz"), [1, 2]])
    rows = cells.to_frame(index=False, name=["series", "area", "month"]).drop([1, 3, 5])
    data = torchsae.SurveyData(rows.assign(year=2020, estimate=100 + rows.index, se=20))
    judge, seen = driver._Loop._judge, []

    def first_is_quick(loop, parts):
        seen.append((loop.batch, loop.state["position"].shape[1]))
        found = driver.diagnose_tables(parts())
        return (found, 1) if len(seen) == 1 else judge(loop, parts)

    monkeypatch.setattr(driver._Loop, "_judge", first_is_quick)
    monkeypatch.setattr(driver, "fewest_draws", lambda _: 5)
    monkeypatch.setattr(driver, "SERIES_DRAWS", 5)
    monkeypatch.setattr(batches, "_REBUILD_VALUES", 1)
    settings = replace(BRIEF, draws=None, max_sweeps=8)
    fit = torchsae.CountModel(prior="paper", variance="known", compile=False).fit(
        data, seed=1, sampler=settings
    )
    assert "has no estimate for" in fit.summary["left_out"][first]
    assert seen[0] == ([0, 1, 2], 6) and seen[-1] == ([1, 2], 4)
    assert [fit.summary["series"][name]["sweeps"] for name in rest] == [5, 8, 8]
