"""Replayed operators against torch's own, on tensors of any layout."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsae.native import loops
from torchsae.native.calls import NativeCall
from torchsae.native.replay import Replay
from torchsae.native.workspace import Workspace, packed

pytestmark = pytest.mark.skipif(loops.library() is None, reason="no C compiler")
CPU = torch.device("cpu")


def places(x, axis):
    return (x.abs().nan_to_num(0, 0) * 97).long().clamp(0, x.shape[axis] - 1)


def square(x):
    x = x.nan_to_num(0, 0, 0)[..., :40, :]
    return x @ x.mT + torch.eye(x.shape[-2], dtype=x.dtype)


def solved(x, upper):
    root = torch.linalg.cholesky_ex(square(x))[0]
    sides = x.nan_to_num(0, 0, 0)[..., :40, :]
    return torch.linalg.solve_triangular(root.mT if upper else root, sides, upper=upper)


FUNCTIONS = {
    "arithmetic": lambda x, y, a: (x * y - 2 / y).addcmul(x, y, value=-3).lerp(y, 0.3),
    "in place": lambda x, y, a: x.clone().mul_(y).sub_(y, alpha=2).clamp_(-1, 1).exp_(),
    "functions": lambda x, y, a: x.cosh() + y.tanh() * x.abs().log1p() - y.square().rsqrt(),
    "masks": lambda x, y, a: x.where((x > y) | ~(y <= 0), 7).masked_fill(y != y, 2),
    "types": lambda x, y, a: (places(x, a) + 1).to(torch.uint8) + 0.0 * (x > 0).double(),
    "single": lambda x, y, a: x.float(),
    "joins": lambda x, y, a: torch.stack([torch.cat([x, x.narrow(a, 0, 0), -x], a)] * 2, a),
    "fills": lambda x, y, a: torch.full_like(x, 3).add_(x) + x.new_ones(1) + x.clone().zero_(),
    "diagonal": lambda x, y, a: torch.diag_embed(x[..., :9]),
    "sums": lambda x, y, a: x.sum(a, True) + x.mean((0, -1), True) + x.sum(),
    "extremes": lambda x, y, a: x.amax(a) - x.amin(a),
    "spreads": lambda x, y, a: x.var(a, correction=0) + x.norm(dim=a),
    "softmax": lambda x, y, a: x.log_softmax(a) + x.logsumexp(a, True),
    "gather": lambda x, y, a: x.gather(a, places(x, a).narrow(0, 0, 1)),
    "select": lambda x, y, a: x.index_select(a, places(x, a)[0, 0]),
    "scatter": lambda x, y, a: x.scatter(a, places(x, a).narrow(a, 0, 1), 5.0),
    "scatter add": lambda x, y, a: x.scatter_add(a, places(x, a), x),
    "copy": lambda x, y, a: x.clone().index_copy_(a, places(x, a)[0, 0, :1], -x.narrow(a, 0, 1)),
    "products": lambda x, y, a: x[..., :30, :] @ x[..., :30, :].mT + (x[0].T[:9] @ x[0]).sum(),
    "lower solve": lambda x, y, a: solved(x, False),
    "upper solve": lambda x, y, a: solved(x, True),
    "no factor": lambda x, y, a: torch.linalg.cholesky_ex(-square(x))[1],
}
sizes = st.sampled_from([1, 2, 5, 33, 300])
shapes = st.tuples(sizes, sizes, sizes).filter(lambda shape: math.prod(shape) < 60_000)


@pytest.mark.parametrize("name", FUNCTIONS)
@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), shapes, st.permutations(range(3)), st.integers(-3, 2), st.booleans())
def test_native_operators_give_what_torchs_do(name, seed, shape, order, axis, spoilt):
    random = np.random.default_rng(seed)
    narrow = [size if random.random() < 0.5 else 1 for size in shape]

    def arguments():
        x, y = (torch.from_numpy(random.normal(size=size)) for size in (shape, narrow))
        if spoilt:
            x.view(-1)[random.integers(x.numel())] = random.choice([math.nan, -math.inf])
        return {"x": x, "y": y}

    def function(given):
        x, y = (given[key].permute(order) for key in "xy")
        return {"z": FUNCTIONS[name](x, y, axis)}

    replay, given = Replay(function, arguments(), Workspace(CPU)), arguments()
    torch.testing.assert_close(replay(given), function(given), rtol=1e-9, atol=1e-9, equal_nan=True)
    assert name == "types" or [type(step) for step in replay.steps] == [NativeCall]


def test_an_index_out_of_range_is_an_error():
    def function(given):
        return {"z": given["x"].gather(0, given["x"].long())}

    replay = Replay(function, {"x": torch.zeros(3).double()}, Workspace(CPU))
    for place in 3.0, -1.0:
        with pytest.raises(IndexError):
            replay({"x": torch.tensor([0.0, place, 1.0]).double()})


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 2000), st.integers(0, 9), st.integers(0, 5)), min_size=1))
def test_buffers_in_use_never_overlap(buffers):
    lives = [range(start, start + length + 1) for _, start, length in buffers]
    used = [[n for n, life in enumerate(lives) if time in life] for time in range(15)]
    events = [(some, [n for n in some if lives[n][-1] == time]) for time, some in enumerate(used)]
    offsets, needed = packed({n: size for n, (size, *_) in enumerate(buffers)}, events)
    for some in used:
        ends = [
            end
            for n in sorted(some, key=offsets.get)
            for end in (offsets[n], offsets[n] + buffers[n][0])
        ]
        assert ends == sorted(ends) and max(ends, default=0) <= needed
