import shutil

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

from torchsae.kernels.variates import gamma, normal, uniform
from torchsae.linalg.nesting import sparse_tensor
from torchsae.native import build, noise
from torchsae.native.products import Taken, add_products, sparse_product

seeds, routes = st.integers(0, 2**32), st.sampled_from("01")
quick = settings(max_examples=150, derandomize=True, deadline=None)


@pytest.mark.skipif(not shutil.which(build.compiler()), reason="no C compiler")
def test_the_kernels_are_built_and_a_damaged_copy_is_replaced(tmp_path, monkeypatch, generator):
    assert (
        build.library("products.c") and noise.drawn(noise.Kind.NORMAL, [5], generator) is not None
    )
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    arguments = "int seven(void) { return 7; }", build.compiler(), "-shared -fPIC"
    build._built(*arguments)
    (kept,) = (tmp_path / "torchsae").iterdir()
    kept.write_text("damaged")
    assert build._built(*arguments).seven() == 7 and kept.read_bytes() != b"damaged"


@quick
@given(
    seeds,
    routes,
    st.integers(0, 9),
    st.sampled_from([0, 1, 3, 4, 17, 530]),
    st.integers(0, 30),
    st.sets(st.sampled_from(["weights", "left turned", "right turned", "one chain"])),
)
def test_sums_of_products_match_numpy(seed, route, rows, inner, columns, parts):
    random, chains = np.random.default_rng(seed), 1 if "one chain" in parts else 2

    def taken(*shape, turned=False):
        values = torch.tensor(random.normal(size=(3, *shape)))
        values = values.mT.contiguous().mT if turned else values
        return Taken(values, torch.tensor(random.integers(3, size=5)))

    left = taken(chains, 2, rows, inner, turned="left turned" in parts)
    right = taken(2, 2, inner, columns, turned="right turned" in parts)
    weights, out = taken(2, 2, inner, 1) if "weights" in parts else None, taken(2, 2, rows, columns)
    factors = right.gathered().numpy() * (weights.gathered().numpy() if weights else 1)
    expected = out.matrices.numpy().copy()
    np.add.at(expected, out.positions.numpy(), left.gathered().numpy() @ factors)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCHSAE_COMPILE", route)
        add_products(out, left, right, weights)
    np.testing.assert_allclose(out.matrices, expected, atol=1e-10)


@quick
@given(seeds, routes, st.lists(st.integers(0, 13), min_size=1, max_size=3), st.integers(0, 5))
def test_sparse_products_match_dense_ones(seed, route, shape, height):
    random = np.random.default_rng(seed)
    axis, values = int(random.integers(len(shape))), random.normal(size=shape[::-1]).T
    dense = random.normal(size=(height, shape[axis])) * (random.random((height, shape[axis])) < 0.4)
    matrix = sparse_tensor(sparse.csr_array(dense), torch.device("cpu"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCHSAE_COMPILE", route)
        found = sparse_product(matrix, torch.from_numpy(values), axis)
    expected = np.moveaxis(np.tensordot(dense, values, (1, axis)), 0, axis)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize(("draw", "law"), [(normal, "norm"), (uniform, "uniform")])
def test_long_draws_are_independent_and_follow_their_law(draw, law, generator):
    first, second = (draw([200_003], generator).numpy() for _ in range(2))
    assert stats.kstest(first, law).pvalue > 0.001 > stats.kstest(1.05 * first, law).pvalue
    for other in second, *(np.roll(first, lag) for lag in (1, 32, 64)):
        for power in 1, 2:
            assert abs(np.corrcoef(first**power, other**power)[0, 1]) < 4 / len(first) ** 0.5


@pytest.mark.parametrize("shape", [0.05, 0.7, 1.0, 2.5, 4000.0])
def test_gamma_variates_follow_their_law(shape, generator):
    shapes = torch.tensor([shape, 3.0], dtype=torch.float64).repeat(100_001, 1)
    found, others = gamma(shapes, generator).numpy().T
    right, wrong = (stats.kstest(found, "gamma", (shape * k,)).pvalue for k in (1, 1.03))
    assert right > 0.001 > wrong
    assert abs(stats.spearmanr(found, others).statistic) < 4 / len(found) ** 0.5


def test_a_gamma_variate_of_no_shape_is_not_a_number(generator):
    assert gamma(torch.tensor([np.nan, 1.0]), generator).isnan().tolist() == [True, False]
