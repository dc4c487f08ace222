import errno
import os
import signal

import arviz
import hypothesis
import numpy as np
import pytest
import torch
from hypothesis import strategies as st
from scipy.signal import lfilter

from torchsae import InputError, SamplerSettings
from torchsae.kernels.variates import normal
from torchsae.results.psis import smoothed_log_weights
from torchsae.sampling import checkpoint, driver, store
from torchsae.sampling.diagnostics import diagnose
from torchsae.sampling.settings import resolve_device

CPU = torch.device("cpu")


class Autoregression:
    """Standard normal AR(1) chains. ``events`` maps a step to what happens during it."""

    default_warmup = 20

    def __init__(self, memory=0.5, events=None, offsets=0.0):
        self.memory, self.events, self.offsets = memory, events or {}, offsets

    def start(self, chains, generator):
        return {"value": 3 * normal((chains, 1, 6, 2), generator)}

    def sweep(self, state, generator, *, step, warmup):
        self.events.get(step, lambda: None)()
        noise = (1 - self.memory**2) ** 0.5 * normal(state["value"].shape, generator)
        return {"value": self.memory * state["value"] + noise}

    def record(self, state):
        chain = torch.arange(len(state["value"])).view(-1, 1, 1, 1)
        return {"estimate": state["value"] + self.offsets * chain}


def run(sampler, seed=1, identity=None, **settings):
    return driver.run(
        sampler, SamplerSettings(**settings), seed=seed, device=CPU, identity=identity
    )


def send(number):
    return lambda: os.kill(os.getpid(), number)


@pytest.mark.parametrize("rounded", [False, True])
def test_diagnostics_match_arviz(rounded):
    draws = run(Autoregression(0.8, offsets=0.1), draws=501).draws["estimate"][:, :, 0, :, 0]
    draws = draws.round() if rounded else draws
    found = diagnose(draws)
    for position in range(6):
        chains = draws[..., position]
        assert found.rhat[position] == pytest.approx(float(arviz.rhat(chains)), rel=1e-9)
        assert found.ess[position] == pytest.approx(float(arviz.ess(chains)), rel=0.05)


SPOILERS = {
    "none": lambda draws: draws,
    "single": lambda draws: draws.astype(np.float32)[:, ::-1],
    "ties": np.round,
    "tails": lambda draws: np.exp(3 * draws),
    "stuck": lambda draws: draws.cumsum(1),
    "fixed": lambda draws: 0 * draws + 7,
    "broken": lambda draws: np.where(draws > 2.5, [np.nan, np.inf] * 9, draws),
}


@pytest.mark.parametrize("spoiler", SPOILERS)
@hypothesis.settings(max_examples=20, derandomize=True, deadline=None)
@hypothesis.given(st.integers(0, 2**32), st.integers(1, 5), st.sampled_from([20, 21, 64, 333]))
def test_native_diagnostics_are_numpys(spoiler, seed, chains, count):
    draws = SPOILERS[spoiler](np.random.default_rng(seed).normal(size=(chains, count, 18)))
    native = diagnose(draws)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCHSAE_COMPILE", "0")
        plain = diagnose(draws)
    for name, tolerance in ("rhat", 0.01), ("ess", 1e-4), ("mcse", 1e-4), ("sd", 1e-9):
        np.testing.assert_allclose(getattr(native, name), getattr(plain, name), rtol=tolerance)


@pytest.mark.parametrize("memory", [0.5, 0.9])
def test_short_slow_chains_give_the_known_error(memory):
    noise = np.random.default_rng(0).normal(size=(4, 400, 300)) * (1 - memory**2) ** 0.5
    draws = lfilter([1], [1, -memory], noise, axis=1)[:, 100:]
    assert diagnose(draws).mcse.mean() == pytest.approx(draws.mean((0, 1)).std(), rel=0.1)


def test_a_hopeful_look_finds_the_slow_and_never_fails_what_passes():
    draws = np.random.default_rng(0).normal(size=(4, 300, 2000))
    draws[..., 777] = lfilter([1], [1, -0.9], draws[..., 777], axis=1)
    hopeful, full = diagnose(draws, hopeful=True), diagnose(draws)
    assert hopeful.ess.min() == full.ess[777] and np.isfinite(hopeful.ess).sum() <= 120
    assert (hopeful.ess >= full.ess).all() and (hopeful.rhat <= np.maximum(full.rhat, 1)).all()


def test_fixed_stuck_and_broken_quantities():
    draws = np.random.default_rng(0).normal(size=(4, 50, 3))
    draws[..., 0], draws[..., 1], draws[0, 3, 2] = 7.0, np.arange(4)[:, None], np.nan
    found = diagnose(draws)
    assert found.rhat[0] == 1 and found.rhat[1] > 2 and found.rhat[2] == np.inf


def test_pareto_smoothing_matches_arviz():
    ratios = np.random.default_rng(0).standard_t(5, (800, 6)) * np.linspace(0.2, 1.5, 6)
    efficiency = np.array([1, 1, 0.1, 0.5, 0.5, 1.7])
    weights, shape = smoothed_log_weights(ratios, efficiency)
    if not hasattr(arviz, "psislw"):
        pytest.skip("ArviZ 1.x has no psislw")
    for row in range(6):
        expected_weights, expected_shape = arviz.psislw(ratios[:, row].copy(), efficiency[row])
        assert shape[row] == pytest.approx(expected_shape, abs=1e-6)
        np.testing.assert_allclose(weights[:, row], expected_weights, atol=1e-6)


def test_runs_until_converged_and_longer_for_a_slower_chain():
    quick, slow = run(Autoregression(0.1)), run(Autoregression(0.9))
    assert not quick.diagnostics.shortfalls() and not slow.diagnostics.shortfalls()
    assert slow.sweeps > 3 * quick.sweeps


def test_stops_at_a_fixed_monte_carlo_width():
    wide, narrow = run(Autoregression(0.1)), run(Autoregression(0.1), mcse_width=0.03)
    assert narrow.diagnostics.mcse_width <= 0.03 < wide.diagnostics.mcse_width


def test_chains_that_disagree_stop_at_the_cap_and_say_so():
    found = run(Autoregression(offsets=1.0), max_sweeps=700)
    assert found.sweeps == 700 and "max_sweeps" in found.warnings[0]
    assert "R-hat" in found.diagnostics.shortfalls()[0]
    assert "chains" in run(Autoregression(), chains=2).diagnostics.shortfalls()[0]


def test_a_long_run_thins_evenly_in_bounded_memory(monkeypatch):
    whole = run(Autoregression(offsets=1.0), draws=3000).draws["estimate"]
    for limit in "_STORE_BYTES", "_DOUBLE_BYTES":
        monkeypatch.setattr(store, limit, 1)
    thinned = run(Autoregression(offsets=1.0), max_sweeps=3000).draws["estimate"]
    sweeps = (whole[0, :, 0, 0, 0].astype(np.float32) == thinned[0, :, 0, 0, :1]).argmax(1) + 1
    np.testing.assert_array_equal(thinned, whole[:, sweeps - 1].astype(np.float32))
    assert len(sweeps) == 300 and abs(sweeps - np.arange(10, 3001, 10)).max() <= 5


def test_ctrl_c_keeps_the_draws_so_far():
    found = run(Autoregression(events={59: send(signal.SIGINT)}))
    assert found.interrupted and "Interrupted" in found.warnings[0]
    np.testing.assert_array_equal(
        found.draws["estimate"], run(Autoregression(), draws=40).draws["estimate"]
    )
    with pytest.raises(KeyboardInterrupt):
        run(Autoregression(events={3: send(signal.SIGINT)}))


@pytest.mark.parametrize("step", [5, 100, 319, 450])
def test_sigterm_saves_and_the_run_resumes_exactly(step, tmp_path):
    path = tmp_path / "checkpoint.npz"
    with pytest.raises(SystemExit):
        run(Autoregression(0.9, {step: send(signal.SIGTERM)}), checkpoint=path)
    resumed = run(Autoregression(0.9, {0: pytest.fail}), seed=None, checkpoint=path)
    np.testing.assert_array_equal(
        resumed.draws["estimate"], run(Autoregression(0.9)).draws["estimate"]
    )


def test_sigusr2_saves_before_the_launchers_handler_runs(tmp_path):
    path, seen = tmp_path / "checkpoint.npz", []

    def handler(*_):
        seen.append(checkpoint.Checkpoint.load(path).position["step"])

    previous = signal.signal(signal.SIGUSR2, handler)
    try:
        run(Autoregression(events={30: send(signal.SIGUSR2)}), checkpoint=path, draws=50)
    finally:
        signal.signal(signal.SIGUSR2, previous)
    assert seen == [31]


def test_changed_data_and_settings_are_refused_by_name(tmp_path):
    same = {"checkpoint": tmp_path / "c.npz", "checkpoint_seconds": 1e-9, "draws": 5}
    same["identity"] = {"data": {"estimates": "a"}, "model": {"link": "log"}}
    run(Autoregression(), **same)
    changes = {
        "sampler.draws was 5 and is now 6": {"draws": 6},
        "seed was 1 and is now 2": {"seed": 2},
        "the estimates table has changed": {
            "identity": same["identity"] | {"data": {"estimates": "b"}}
        },
        "model.link was log": {"identity": same["identity"] | {"model": {"link": "identity"}}},
    }
    for message, change in changes.items():
        with pytest.raises(InputError, match=message):
            run(Autoregression(), **same | change)


def test_a_full_disk_loses_no_earlier_checkpoint(tmp_path, monkeypatch):
    def fail_midway(file, **_):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "checkpoint.npz"
    sampler = Autoregression(events={25: lambda: monkeypatch.setattr(np, "savez", fail_midway)})
    found = run(sampler, checkpoint=path, checkpoint_seconds=1e-9, draws=10)
    assert "No space left" in found.warnings[0] and found.sweeps == 10
    assert checkpoint.Checkpoint.load(path).position["step"] == 25
    assert [file.name for file in tmp_path.iterdir()] == [path.name]


def test_damaged_pickled_and_newer_checkpoints_are_refused(tmp_path, monkeypatch):
    path = tmp_path / "checkpoint.npz"
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "FORMAT_VERSION", 99)
        run(Autoregression(), checkpoint=path, checkpoint_seconds=1e-9, draws=4)
    with pytest.raises(InputError, match="Upgrade"):
        run(Autoregression(), checkpoint=path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="damaged"):
        run(Autoregression(), checkpoint=path)
    np.savez(path, header=np.array([{"an": "object"}], dtype=object))
    with pytest.raises(InputError, match="damaged"):
        run(Autoregression(), checkpoint=path)


@pytest.mark.parametrize("bad", [{"chains": 0}, {"draws": 2.5}, {"warmup": "a"}, {"mcse_width": 0}])
def test_bad_settings_are_named(bad):
    with pytest.raises(InputError, match=f"sampler.{next(iter(bad))}"):
        SamplerSettings(**bad)


@pytest.mark.parametrize("name", ["gpu", "cuda:x", "cuda:99"])
def test_devices_that_do_not_exist_are_named(name):
    with pytest.raises(InputError, match=name):
        resolve_device(name)
