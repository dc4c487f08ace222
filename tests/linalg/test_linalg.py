import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from torchsae.kernels.wishart import wishart_root
from torchsae.linalg import elimination, small
from torchsae.linalg.conjugate_gradients import conjugate_gradients
from torchsae.linalg.covariance import (
    autoregressive_precision,
    cholesky,
    lag_matrix,
    rational_quadratic,
)
from torchsae.linalg.nested_solver import (
    EffectPrecisions,
    Effects,
    EffectValues,
    NestedFactor,
    NestedSystem,
)
from torchsae.linalg.nesting import Nesting, RowLayout

CPU = torch.device("cpu")
quick = settings(max_examples=30, derandomize=True, deadline=None)
seeds = st.integers(0, 10_000)


def positive_definite(random, size, *batch):
    root = random.normal(size=(*batch, size, size + 2))
    return torch.tensor(root @ root.swapaxes(-1, -2) / size)


def batch_last(matrices):
    return matrices.movedim((-2, -1), (0, 1)).contiguous()


@quick
@given(seeds, st.integers(1, 13), st.floats(-8, 8))
def test_small_matrices_match_lapack(seed, size, log_scale):
    random = np.random.default_rng(seed)
    matrix = (positive_definite(random, size, 7) * 10 ** (2 * log_scale)).requires_grad_()
    vector = torch.tensor(random.normal(size=(7, size))) * 10**log_scale
    expected = torch.distributions.MultivariateNormal(0 * vector, matrix).log_prob(vector)
    (expected_slope,) = torch.autograd.grad(expected.sum(), matrix)
    matrix = matrix.detach()
    halves = [small.upper_rows(batch_last(matrix) / 2)] * 2

    value, slope = small.log_density_and_slope(*halves, vector.T.contiguous())
    factor = small.Factor.of(batch_last(matrix))
    root = torch.linalg.cholesky(matrix)
    close = {"rtol": 1e-7, "atol": 0}
    torch.testing.assert_close(small.log_density(*halves, vector.T), expected, **close)
    torch.testing.assert_close(value, expected, **close)
    torch.testing.assert_close(small.symmetric(slope), batch_last(expected_slope), **close)
    torch.testing.assert_close(
        factor.solve(vector.T).T, torch.linalg.solve(matrix, vector), **close
    )
    torch.testing.assert_close(
        factor.colour(vector.T).T, (root @ vector[..., None])[..., 0], **close
    )
    torch.testing.assert_close(factor.whiten(factor.colour(vector.T)), vector.T, **close)


def test_an_indefinite_covariance_has_no_density():
    matrix = torch.tensor([[1.0, 2.0], [2.0, 1.0]], dtype=torch.float64)[..., None]
    assert small.log_density(*[small.upper_rows(matrix)] * 2, matrix[0]).item() == -np.inf


@quick
@given(seeds)
def test_covariance_functions(seed):
    point = torch.tensor(np.random.default_rng(seed).normal(size=3))
    value, slopes = rational_quadratic(point, 6, 1e-3)
    precision, length, shape = point.exp()
    assert value[2] == pytest.approx((1 + 4 / (length * shape)) ** -shape / precision)
    jacobian = torch.autograd.functional.jacobian(
        lambda p: rational_quadratic(p, 6, 1e-3)[0], point
    )
    torch.testing.assert_close(slopes, jacobian.T)
    four = torch.cat([point, point[:1] - point[1:2]])
    rough = torch.autograd.functional.jacobian(
        lambda p: rational_quadratic(p[:3], 6, 0, p[3])[0], four
    )
    value, slopes = rational_quadratic(point, 6, 0, four[3])
    torch.testing.assert_close(slopes, rough.T)
    assert torch.linalg.eigvalsh(value[lag_matrix(6, CPU)]).min() > 0
    for times in 1, 2, 6:
        covariance = point[0].tanh() ** lag_matrix(times, CPU) * point[0].cosh() ** 2
        torch.testing.assert_close(
            autoregressive_precision(point[0].tanh(), times).inverse(), covariance
        )


def random_nesting(random, areas, groups, times, series, extra=0):
    """Overlapping groups and random periods, with the dense (row, time x area) operator.

    ``extra`` times follow, which are in no period and enter each row with a random load.
    """
    membership = random.random((groups, areas)) < 2.5 / areas
    membership[np.arange(groups), random.integers(areas, size=groups)] = True
    every = [
        (s, unit, first, last)
        for s in range(series)
        for unit in range(areas + groups)
        for first in range(times)
        for last in range(first, times)
    ]
    rows = np.array(every)[np.append(True, random.random(len(every) - 1) < 0.3)]
    layout = RowLayout(*rows.T)
    matrix = sparse.csr_array(membership.astype(float))
    loads = random.normal(size=(times, times, extra))
    nesting = Nesting(layout, matrix, series=series, times=times + extra, device=CPU, loads=loads)
    steps = np.arange(times)
    averages = (steps >= layout.first[:, None]) & (steps <= layout.last[:, None])
    units = np.vstack([np.eye(areas), membership])[layout.unit]
    averages = np.hstack([averages / layout.length[:, None], loads[layout.first, layout.last]])
    dense = averages[:, :, None] * units[:, None]
    return nesting, torch.tensor(dense).flatten(1)


def random_group_errors(random, nesting):
    """Errors that a group's rows share: as ``NestedFactor`` takes them, and (row, row)."""
    panel, layout = nesting.group_panel, nesting.layout
    present = panel.present.transpose(0, -1)
    blocks = positive_definite(random, len(panel.averages), nesting.groups, 1, nesting.series)
    blocks *= present[..., None] * present[..., None, :]
    rows = np.flatnonzero(layout.unit >= nesting.areas)
    period, group = np.divmod(nesting.slot_of_row[rows] - panel.slots.start, nesting.groups)
    found = blocks[group[:, None], 0, layout.series[rows, None], period[:, None], period]
    dense = torch.zeros(len(layout.unit), len(layout.unit)).double()
    dense[rows[:, None], rows] = found * torch.tensor(group[:, None] == group)
    return blocks, dense


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    seeds,
    st.integers(1, 30),
    st.integers(0, 14),
    st.integers(1, 4),
    st.booleans(),
    st.sampled_from([0, 20, 200]),
    st.sampled_from([1.0, 1e-9]),
    st.sets(st.sampled_from(["loads", "embedding", "scale", "group errors"])),
)
def test_nested_solver_matches_dense(
    seed, areas, groups, years, shared, dense_entries, exactness, parts
):
    random = np.random.default_rng(seed)
    chains, series, times = 2, 2, years + 2 * ("loads" in parts)
    nesting, operator = random_nesting(random, areas, groups, years, series, times - years)
    embedded = "embedding" in parts
    embedding = torch.tensor(random.normal(size=(times, years)) if embedded else np.eye(times))
    entries, scale = embedding.shape[1], torch.ones(chains, series, areas).double()
    local = positive_definite(random, times, chains, series, areas)
    variance = random.uniform(0.1, 1, len(operator)) * random.choice([1, exactness], len(operator))
    effects = precisions = None
    if shared:
        effects = Effects(
            torch.tensor(random.normal(size=(entries, 1))),
            torch.tensor(random.normal(size=(entries, 2, 1, series, areas))),
            torch.tensor(random.uniform(1, 2, (1, series, areas))),
            torch.tensor(random.random(groups) < 0.7).double(),
        )
        precisions = EffectPrecisions(
            torch.tensor(random.uniform(0.5, 2, (chains, series, 3))),
            positive_definite(random, entries, chains, series, groups),
        )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(elimination, "_DENSE_ENTRIES", dense_entries)
        patch.setattr(elimination, "_LEAST_TO_SPLIT", seed % 2 * 100)
        system = NestedSystem(
            nesting, effects.embedded(embedding) if shared and embedded else effects
        )
    if shared and "scale" in parts:
        scale = torch.tensor(random.uniform(0.2, 3, scale.shape))
        system = system.with_scale(scale)
    further, row_errors = None, torch.tensor(variance).diag()
    if "group errors" in parts and len(nesting.group_panel.averages):
        further, between_rows = random_group_errors(random, nesting)
        row_errors += between_rows
    factor = NestedFactor(
        system, batch_last(local), nesting.pad(variance, 1.0), precisions, further
    )
    values = torch.tensor(random.normal(size=(times, chains, series, areas)))
    residual = nesting.apply(values) + nesting.pad(
        np.sqrt(variance) * random.normal(size=len(variance))
    )
    solution = factor.solve(residual)
    torch.testing.assert_close(solution.areas, nesting.transpose(solution.rows))

    for chain, one in np.ndindex(chains, series):
        rows = nesting.layout.series == one
        applied = nesting.unpad(nesting.apply(values))[chain, rows]
        np.testing.assert_allclose(
            applied, operator[rows] @ values[:, chain, one].flatten(), atol=1e-12
        )
        prior = torch.einsum("atu,ab->taub", local[chain, one], torch.eye(areas).double())
        if shared:
            by_time = effects.basis[..., None] * effects.loading[0, one]
            design = torch.cat([by_time, effects.design[:, :, 0, one]], dim=1)
            design = torch.einsum("te,eqa->tqa", embedding, design) * scale[chain, one]
            loads = torch.tensor(nesting.membership.toarray()) * effects.loading[0, one]
            loads = loads * effects.active[:, None] * scale[chain, one]
            by_group = embedding @ precisions.groups[chain, one].inverse() @ embedding.T
            prior = prior + torch.einsum(
                "tqa,q,uqb->taub", design, 1 / precisions.coefficients[chain, one], design
            )
            prior = prior + torch.einsum("ga,gtu,gb->taub", loads, by_group, loads)
        prior = prior.reshape(times * areas, -1)
        covariance = operator[rows] @ prior @ operator[rows].T + row_errors[rows][:, rows]
        dual = torch.linalg.solve(covariance, torch.tensor(nesting.unpad(residual)[chain, rows]))
        mean = small.matvec(batch_last(local), solution.areas)
        if shared:
            mean = mean + system.field(solution.effects)
        tolerance = {"rtol": 1e-5, "atol": 1e-4} if exactness < 1 else {}
        expected = prior @ operator[rows].T @ dual
        torch.testing.assert_close(mean[:, chain, one].flatten(), expected, **tolerance)
        torch.testing.assert_close(factor.log_det[chain, one], covariance.logdet(), **tolerance)

    if shared and exactness == 1:
        check_group_posterior(factor, precisions, residual, random)


def check_group_posterior(factor, precisions, residual, random):
    """Against whole solves, which the dense matrices have just confirmed."""
    active, groups = factor.system.effects.active, precisions.groups
    pulls = torch.tensor(random.normal(size=(groups.shape[-1], 2, *groups.shape[:3]))) * active
    gaps = []
    for stretch in 1.0, 3.0:
        other = factor.with_precisions(EffectPrecisions(precisions.coefficients, stretch * groups))
        density, solved = other.group_posterior(factor.reduced(residual), pulls)
        whole = other.solve(residual)
        gaps.append(density + (other.log_det + (residual * whole.rows).sum(-1)) / 2)
        torch.testing.assert_close(solved[:, 0], whole.effects.groups)
        # The posterior covariance is the prior's, less what the rows of a prior draw would explain.
        drawn = small.matvec(batch_last((stretch * groups).inverse()), pulls[:, 1])
        values = EffectValues(0 * precisions.coefficients, drawn)
        explained = other.solve(factor.system.nesting.apply(factor.system.field(values)))
        torch.testing.assert_close(solved[:, 2], drawn - explained.effects.groups)
    torch.testing.assert_close(*gaps)


def test_a_matrix_with_no_factor_gives_nan_and_spares_the_rest(generator):
    matrices = torch.tensor([[[1.0, 2], [2, 1]], [[4, 2], [2, 2]]], dtype=torch.float64)
    assert cholesky(matrices)[1].tolist() == [[2, 0], [1, 1]]
    draws = wishart_root(torch.full((2,), 5.0, dtype=torch.float64), matrices, generator)
    assert draws[0].isnan().all() and draws[1].isfinite().all()


@settings(max_examples=20, derandomize=True, deadline=None)
@given(seeds, st.integers(1, 8))
def test_conjugate_gradients_solve_each_system(seed, size):
    random = np.random.default_rng(seed)
    matrices, right = (
        positive_definite(random, size, 3),
        torch.tensor(random.normal(size=(3, size))),
    )
    right[0] = 0
    found = conjugate_gradients(
        lambda x: (matrices @ x[..., None])[..., 0], right, matrices.diagonal(dim1=1, dim2=2), 20
    )
    torch.testing.assert_close(found, torch.linalg.solve(matrices, right))
