"""The kernels against a dense closed form, and the labels against Neal's algorithm 8."""

import numpy as np
import pytest
import torch
from scipy import stats

from torchsae.kernels import dirichlet_process
from torchsae.native import noise
from torchsae.sampling.replayed import Replayed

CHAINS = 4000


def dense_posterior(sampler, state):
    """The mean and covariance of all area-year values, given chain 0's parameters."""
    inputs = sampler.inputs
    prior, (_, areas, years) = inputs.prior, inputs.grid.shape
    local = sampler.mixture.covariance(state)[:, :, 0, 0].numpy() + prior.level_variance[0]
    covariance = np.einsum("tua,ab->atbu", local, np.eye(areas))
    if sampler.effects.effects:
        precisions = sampler.effects.precisions(state)
        steps = sampler.effects.effects.basis.numpy() * prior.loading[0][:, None, None]
        design = np.concatenate([steps, prior.design[0]], axis=-1)
        loads = inputs.rows.membership.toarray() * prior.loading[0]
        variances = 1 / precisions.coefficients[0, 0].numpy()
        covariance += np.einsum("atq,q,buq->atbu", design, variances, design)
        groups = precisions.groups[0, 0].inverse().numpy()
        covariance += np.einsum("ga,gtu,gb->atbu", loads, groups, loads)
    covariance, mean = covariance.reshape(areas * years, -1), np.repeat(prior.mean[0], years)
    operator, errors = inputs.rows.operator.toarray(), inputs.errors
    noise = (operator * errors.cell_variance.ravel()) @ operator.T + np.diag(errors.row_variance)
    gain = np.linalg.solve(operator @ covariance @ operator.T + noise, operator @ covariance).T
    return mean + gain @ (errors.value - operator @ mean), covariance - gain @ operator @ covariance


def misfit(sampler, monkeypatch, sweeps):
    """The largest error of the chains' whitened means and covariances, in standard errors."""
    generator = torch.Generator().manual_seed(2)
    state = sampler.start(CHAINS, generator)
    for name in "clusters", "labels", "family_precision", "volatility", "group_volatility":
        if name in state:
            state[name] = state[name][:1].expand_as(state[name]).clone()
    if sampler.effects.effects:
        state["group_prior"] = state["group_prior"][:, :1].expand(-1, CHAINS, -1).clone()
        monkeypatch.setattr(sampler.effects, "update", lambda state, *_: state)
        monkeypatch.setattr(sampler, "_effect_moves", None, raising=False)
    monkeypatch.setattr(sampler.mixture, "update", lambda state, *_: state)
    monkeypatch.setattr(sampler.mixture.process, "move_given_latent", lambda state, *_: state)
    for step in range(sweeps):
        state = sampler.sweep(state, generator, step=step, warmup=0)

    mean, covariance = dense_posterior(sampler, state)
    draws = state["latent"][:, :, 0].permute(1, 2, 0).flatten(1).numpy()
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    identity = np.eye(len(mean))
    spread = (white @ white.T / CHAINS - identity) / np.sqrt(1 + identity)
    return max(np.abs(white.mean(axis=1)).max(), np.abs(spread).max()) * CHAINS**0.5


@pytest.mark.parametrize("prior", ["shared", "paper"])
@pytest.mark.parametrize("errors", ["overlapping", "independent"])
def test_one_block_draw_is_the_dense_posterior(prior, errors, nested, make_sampler, monkeypatch):
    sampler = make_sampler(nested(), prior=prior, errors=errors, max_clusters=3)
    assert misfit(sampler, monkeypatch, sweeps=1) < 4


@pytest.mark.parametrize(("prior", "errors"), [("shared", "overlapping"), ("paper", "independent")])
def test_the_elliptical_kernel_reaches_it(prior, errors, nested, make_sampler, monkeypatch):
    data = nested(error=0.1, group_error=0.15) if prior == "paper" else nested()
    sampler = make_sampler(data, prior=prior, errors=errors, kernel="elliptical", max_clusters=3)
    assert misfit(sampler, monkeypatch, sweeps=60) < 4


def test_the_naive_all_at_once_update_does_not(nested, make_sampler, naive_split, monkeypatch):
    data = nested(error=0.1, group_error=0.15)
    sampler = make_sampler(data, prior="paper", kernel="elliptical", max_clusters=3)
    sampler.pseudo = naive_split(sampler)
    assert misfit(sampler, monkeypatch, sweeps=60) > 10


VALUES = np.array([-2.5, -2.1, -0.2, 0.3, 0.4, 2.6, 3.4])
NOISE, BASE = 0.6, 2.0


def algorithm_8(sweeps, random):
    """Neal (2000), one item at a time with two auxiliary clusters, for a mixture of normals."""
    labels, means, concentration, kept = np.zeros(len(VALUES), int), {0: 0.0}, 1.0, []
    for sweep in range(sweeps):
        for item, value in enumerate(VALUES):
            names, counts = np.unique(np.delete(labels, item), return_counts=True)
            spare = random.normal(0, BASE, 2)
            if labels[item] not in names:
                spare[0] = means[labels[item]]
            centres = np.append([means[name] for name in names], spare)
            odds = np.append(counts, [concentration / 2] * 2) * np.exp(
                -(((value - centres) / NOISE) ** 2) / 2
            )
            chosen = np.searchsorted(odds.cumsum(), random.random() * odds.sum())
            labels[item] = names[chosen] if chosen < len(names) else 10 * sweep + item + 1
            means[labels[item]] = centres[chosen]
        names = np.unique(labels)
        for name in names:
            precision = BASE**-2 + np.sum(labels == name) / NOISE**2
            mean = VALUES[labels == name].sum() / NOISE**2 / precision
            means[name] = random.normal(mean, precision**-0.5)
        grid = np.linspace(0.01, 12, 400)
        density = grid ** len(names) * np.exp(-grid) / np.prod(grid + np.arange(7)[:, None], axis=0)
        concentration = grid[np.searchsorted(density.cumsum(), random.random() * density.sum())]
        kept.append([len(names), concentration, *(labels[1:] == labels[:-1])])
    return np.array(kept)


@pytest.mark.parametrize("enumerated", [2, 20])
def test_blocked_labels_agree_with_algorithm_8(enumerated, generator):
    values, chains, slots = torch.tensor(VALUES), 2000, 20
    labels = torch.zeros(chains, len(values), dtype=torch.int64)
    concentration = torch.ones(chains, dtype=torch.float64)
    for _ in range(120):
        sizes = dirichlet_process.cluster_sizes(labels, slots)
        precision = BASE**-2 + sizes / NOISE**2
        sums = torch.zeros_like(sizes).scatter_add_(1, labels, values.expand(chains, -1))
        means = torch.normal(sums / NOISE**2 / precision, precision**-0.5, generator=generator)
        concentration = dirichlet_process.draw_concentration(concentration, sizes, generator)
        labels = dirichlet_process.draw_labels(
            labels[None],
            dirichlet_process.draw_log_weights(sizes, concentration, generator)[None],
            lambda at, means=means[None]: -(((values - means.gather(2, at)) / NOISE) ** 2) / 2,
            enumerated=enumerated,
            generator=generator,
        )[0]
    clusters = (dirichlet_process.cluster_sizes(labels, slots) > 0).sum(-1)
    ours = np.column_stack([clusters, concentration, labels[:, 1:] == labels[:, :-1]])
    batches = algorithm_8(4000, np.random.default_rng(1)).reshape(40, 100, -1).mean(axis=1)
    error = np.hypot(stats.sem(ours), stats.sem(batches))
    assert np.abs((ours.mean(axis=0) - batches.mean(axis=0)) / error).max() < 3.5


@pytest.mark.parametrize("wrong", [False, True])
def test_weights_that_are_shared_anew_keep_the_joint_distribution(wrong, generator, monkeypatch):
    def with_a_uniform_prior(weights, likelihoods, by, right=dirichlet_process._mixed):
        return right(weights, likelihoods, by=by) + weights.log().sum(1)

    if wrong:
        monkeypatch.setattr(dirichlet_process, "_mixed", with_a_uniform_prior)
    sticks, means = torch.rand(2, 20_000, 1, 25, generator=generator, dtype=torch.float64)
    weights = sticks * (1 - sticks).cumprod(-1) / (1 - sticks)
    before = torch.multinomial(weights[:, 0], 30, replacement=True, generator=generator)[:, None]
    values = 3 * means.gather(2, before) + torch.randn(before.shape, generator=generator)
    after = dirichlet_process.draw_labels(
        before,
        weights.log(),
        lambda labels: -((values - 3 * means.gather(2, labels)) ** 2) / 2,
        enumerated=4,
        generator=generator,
    )
    old, new = (dirichlet_process.cluster_sizes(at, 25).square().sum(-1) for at in (before, after))
    drift = abs(stats.ttest_rel(old[:, 0], new[:, 0]).statistic)
    assert drift > 10 if wrong else drift < 3.5


@pytest.mark.native
@pytest.mark.parametrize(
    "options",
    [
        {"cluster_predictors": True},
        {"link": "log", "errors": "independent"},
        {"prior": "paper", "cluster_predictors": True},
        {"prior": "regression"},
        {"prior": "regression", "link": "identity", "errors": "independent"},
    ],
    ids=str,
)
def test_fused_sweeps_equal_plain_ones(options, nested, make_sampler, monkeypatch):
    def swept():
        sampler, generator = make_sampler(nested(), **options), torch.Generator().manual_seed(4)
        state = sampler.start(3, generator)
        for step in range(2):
            state = sampler.sweep(state, generator, step=step, warmup=0)
        return state["latent"], state["labels"]

    monkeypatch.setattr(noise, "drawn", lambda *_: None)  # Both routes then have torch's variates.
    fused = swept()
    monkeypatch.setenv("TORCHSAE_COMPILE", "0")
    torch.testing.assert_close(fused, swept(), rtol=1e-4, atol=1e-6)


@pytest.mark.native
@pytest.mark.parametrize(
    ("measure", "options"),
    [
        ("count", {"prior": "regression", "cluster_predictors": True}),
        ("median", {"prior": "regression", "errors": "independent"}),
        ("count", {}),
        ("count", {"prior": "paper"}),
    ],
    ids=str,
)
def test_replayed_sweeps_equal_those_of_python(measure, options, mapped, make_sampler, caplog):
    """Sweeps of one turn must make the same calls, in warm-up and after it."""

    def swept(sampler):
        generator = torch.Generator().manual_seed(4)
        state = sampler.start(3, generator)
        for step in range(17):
            state = sampler.sweep(state, generator, step=step, warmup=9)
        return state, sampler.record(state)

    sampler = make_sampler(mapped(measure), **options)
    with caplog.at_level("DEBUG", "torchsae"):
        torch.testing.assert_close(swept(Replayed(sampler)), swept(sampler), rtol=1e-4, atol=1e-6)
    assert "not replayed" not in caplog.text
