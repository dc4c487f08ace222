"""Series run in batches, stop on their own, and end with the same number of draws."""

import os
import signal

import numpy as np
import pytest
import torch

from torchsae import SamplerSettings
from torchsae.kernels.variates import normal
from torchsae.sampling import batches, checkpoint, driver, store

MEMORY = [0.1, 0.9, 0.1, 0.1, 0.8]


class Chains:
    """An AR(1) for each series, about 10 times its position. The series are a middle axis."""

    default_warmup = 10

    def __init__(self, series, sweeps, stop):
        self.series, self.sweeps, self.stop = series, sweeps, stop
        self.mean = 10.0 * torch.tensor(series).view(-1, 1, 1)
        self.memory = torch.tensor(MEMORY)[series].view(-1, 1, 1)

    def start(self, chains, generator):
        value = self.mean + normal((chains, len(self.series), 3, 2), generator)
        return {"value": value, "age": torch.zeros(())}

    def sweep(self, state, generator, **_):
        self.sweeps.append(self.series)
        if len(self.sweeps) in self.stop:
            os.kill(os.getpid(), self.stop[len(self.sweeps)])
        noise = (1 - self.memory**2).sqrt() * normal(state["value"].shape, generator)
        value = self.mean + self.memory * (state["value"] - self.mean) + noise
        return {"value": value, "age": state["age"] + 1}

    def record(self, state):
        return {"estimate": state["value"], "age": state["age"].expand(state["value"].shape[:2])}


@pytest.fixture(autouse=True)
def three_series_a_batch(monkeypatch):
    monkeypatch.setattr(batches, "_BATCH_VALUES", 3 * 24)
    monkeypatch.setattr(driver, "SERIES_DRAWS", 300)
    monkeypatch.setattr(batches, "_REBUILD_VALUES", 1)
    monkeypatch.setattr(checkpoint, "_PART_BYTES", 100_000)


def run(stop=(), **settings):
    sweeps = []

    def sampler(series, notes):
        notes.append(f"About {series}.")
        return Chains(series, sweeps, stop)

    return sweeps, driver.run(
        driver.Series(len(MEMORY), 6, sampler),
        SamplerSettings(**settings),
        seed=1,
        device=torch.device("cpu"),
        judged=lambda draws, series: [("estimates", draws["estimate"][:, :, series])],
    )


def test_converged_series_leave_and_the_rest_go_on_from_where_they_were():
    sweeps, found = run()
    assert sorted(set(map(tuple, sweeps))) == [(0, 1, 2), (1,), (3, 4), (4,)]
    quick, slow, *_, middling = found.series_sweeps
    assert quick == 300 < middling < slow
    assert not any(verdict["estimates"].shortfalls() for verdict in found.verdicts)
    values = found.draws["estimate"]
    assert values.shape[:3] == (4, 300, 5)
    np.testing.assert_allclose(values.mean((0, 1, 3, 4)), [0, 10, 20, 30, 40], atol=0.1)
    np.testing.assert_allclose(values.std((0, 1)), 1, atol=0.15)
    spaced = np.outer(np.arange(1, 301) / 300, found.series_sweeps)
    assert (abs(found.draws["age"][0] - 10 - spaced) <= spaced[0]).all()
    assert found.warnings == ["About [0, 1, 2].", "About [3, 4]."]


def test_a_small_batch_is_not_worth_making_again(monkeypatch):
    monkeypatch.setattr(batches, "_REBUILD_VALUES", 10**9)
    sweeps, found = run()
    assert set(map(len, sweeps)) == {3, 2} and found.series_sweeps[0] == 300
    assert found.draws["age"][0, -1].tolist() == [10 + n for n in found.series_sweeps]


@pytest.mark.parametrize("mapped", [False, True])
def test_a_run_that_is_stopped_at_every_stage_resumes_exactly(mapped, tmp_path, monkeypatch):
    _, whole = run()
    monkeypatch.setattr(store, "_MEMORY_BYTES", 0 if mapped else 2**31)
    path, stops = tmp_path / "checkpoint.npz", 0
    while True:
        try:
            _, resumed = run({310: signal.SIGTERM}, checkpoint=path)
            break
        except SystemExit:
            stops += 1
    assert stops > 8 and [file.name for file in tmp_path.iterdir()] == [path.name]
    for name, values in whole.draws.items():
        np.testing.assert_array_equal(resumed.draws[name], values)
    assert (resumed.series_sweeps, resumed.warnings) == (whole.series_sweeps, whole.warnings)


def test_ctrl_c_returns_draws_once_every_series_has_some():
    with pytest.raises(KeyboardInterrupt):
        run({400: signal.SIGINT})
    first_batch = 10 + run()[1].series_sweeps[1]
    _, found = run({first_batch + 110: signal.SIGINT})
    assert found.interrupted and found.draws["estimate"].shape[:3] == (4, 100, 5)
    assert found.draws["age"][0, -1].tolist() == [310, first_batch, 310, 110, 110]
    _, found = run({first_batch + 350: signal.SIGINT})
    assert found.draws["estimate"].shape[1] == 300 and not found.diagnostics.shortfalls()
    assert (np.diff(found.draws["age"], axis=1) > 0).all()


def test_a_checkpoint_of_the_first_format_goes_on_with_fewer_draws(tmp_path, monkeypatch):
    """It has all series in one batch, and every second sweep of 1,400 with room for more."""
    path = tmp_path / "checkpoint.npz"
    monkeypatch.setattr(batches, "_BATCH_VALUES", 10**6)
    with pytest.raises(SystemExit):
        run({1410: signal.SIGTERM}, checkpoint=path, draws=1000, thin=2)
    saved = checkpoint.Checkpoint.load(path)
    saved.identity["sampler"] |= {"draws": None, "thin": 1}
    saved.position = {"step": 1410, "total": 1510, "warmup": 10, "stride": 2, "seconds": 1.0}
    parts = list(checkpoint.stored_draws(path))
    draws = {n: np.concatenate([p[2] for p in parts if p[0] == n], 2) for n in ("estimate", "age")}
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "FORMAT_VERSION", 1)
        saved.save(path, draws, None)
    monkeypatch.setattr(store, "_STORE_BYTES", 1)
    _, found = run(checkpoint=path)
    assert found.series_sweeps[0] == 1500 and found.series_sweeps[1] > 1500
    assert abs(found.draws["age"][0, :, 0] - 10 - np.arange(5, 1501, 5)).max() <= 1
    np.testing.assert_allclose(found.draws["estimate"].mean((0, 1, 3, 4)), range(0, 50, 10), 0, 0.1)


def test_a_set_number_of_draws_holds_in_every_batch():
    _, found = run(draws=7, thin=2)
    assert (np.arange(12, 25, 2) == found.draws["age"][0].T).all()
