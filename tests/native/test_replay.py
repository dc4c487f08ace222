from contextlib import nullcontext
from unittest.mock import Mock

import pytest
import torch

from torchsae.kernels.variates import gamma, normal, uniform
from torchsae.native.capture import UnrepeatableError
from torchsae.native.cuda_graph import as_graph
from torchsae.native.fused import fused
from torchsae.native.replay import Replay
from torchsae.native.workspace import Workspace

CPU = torch.device("cpu")
FIXED = torch.arange(6.0).double().view(2, 3)


def values(seed):
    return {"x": torch.randn(2, 3, generator=torch.Generator().manual_seed(seed)).double()}


def filled_in_place(x):
    total = x.new_zeros(3)
    before = total + x[0]
    total += 1
    total[1:].addcmul_(x[0, 1:], x[1, 1:])
    return before * total


def constant_changed_after_use(x):
    twice = 2 * FIXED
    first = x + twice
    return first * twice.add_(1)


FUNCTIONS = {
    "views": lambda x: x.T[1:].unsqueeze(0).expand(4, -1, -1),
    "composite": lambda x: (x.T.reshape(-1) @ FIXED.flatten()).square().float(),
    "filled in place": filled_in_place,
    "constant changed after use": constant_changed_after_use,
    "argument changed": lambda x: x.mul_(2).flip(0),
    "indices": lambda x: x.gather(1, x.topk(2).indices).where(x[:, :2] > 0, 7),
    "several results": lambda x: torch.linalg.cholesky_ex(x @ x.T)[0].sum(),
    "native": lambda x: fused(torch.exp)(x[None] + 1) / 3,
    "constant": lambda x: FIXED.sqrt(),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_replay_gives_what_the_function_does(name):
    def function(given):
        return {"y": FUNCTIONS[name](given["x"])}

    workspace = Workspace(CPU)
    replay = Replay(function, values(0), workspace)
    other = Replay(lambda given: {"y": given["x"].exp().cumsum(0) + 1}, values(0), workspace)
    found = [(replay(values(seed)), other(values(9)))[0] for seed in (1, 2)]
    torch.testing.assert_close(
        found, [function(values(seed)) for seed in (1, 2)], rtol=1e-14, atol=0
    )


def test_only_what_changes_and_is_needed_is_repeated():
    def function(given):
        given["x"].exp()
        return {"y": given["x"].T[0] * FIXED.sqrt().sum(1), "x": given["x"]}

    replay, given = Replay(function, values(0), Workspace(CPU)), values(1)
    assert len(replay.steps) == 1 and replay(given)["x"] is given["x"]


def test_each_replay_draws_the_generators_next_numbers(generator):
    def function(_):
        torch.rand(2, generator=generator)
        return {
            "y": torch.rand(3, generator=generator) + torch.empty(3).normal_(generator=generator)
        }

    replay, before = Replay(function, {}, Workspace(CPU)), generator.get_state()
    found = [replay({}), replay({})]
    generator.set_state(before)
    torch.testing.assert_close(found, [function({}), function({})])


@pytest.mark.parametrize(
    "function",
    [lambda x: x if x.sum() > 0 else -x, lambda x: x[x > 0], lambda x, own=FIXED + 0: own.add_(x)],
)
def test_what_may_differ_next_time_is_refused(function):
    with pytest.raises(UnrepeatableError):
        Replay(lambda given: {"y": function(given["x"])}, values(0), Workspace(CPU))


def test_seeds_drawn_at_once_are_those_drawn_in_turn(generator):
    def function(given):
        first = normal([3], generator) + uniform([3], generator)
        between = torch.rand(3, generator=generator, dtype=torch.float64)
        return {"y": torch.stack([first, between, gamma(given["x"][0].exp(), generator)])}

    replay, before = Replay(function, values(0), Workspace(CPU)), generator.get_state()
    found = [replay(values(seed)) for seed in (1, 2)]
    generator.set_state(before)
    torch.testing.assert_close(found, [function(values(seed)) for seed in (1, 2)])


@pytest.mark.cuda
def test_on_a_gpu_a_replay_is_one_graph():
    generator, device = torch.Generator("cuda").manual_seed(0), torch.device("cuda")

    def function(given):
        return {
            "y": torch.linalg.cholesky_ex(given["x"] @ given["x"].T)[0] + normal([2], generator)
        }

    given = {"x": values(0)["x"].to(device)}
    replay, before = Replay(function, given, Workspace(device)), generator.get_state()
    found = [replay(given), replay(given)]
    generator.set_state(before)
    torch.testing.assert_close(found, [function(given), function(given)])
    assert len(replay.steps) == 1


@pytest.mark.parametrize("capturable", [True, False])
def test_a_generator_joins_a_graph_only_after_a_trial(capturable, generator, monkeypatch, caplog):
    """With stand-ins for CUDA's own calls."""
    graph, ran = Mock(), []

    def step():
        ran.append("plain")
        if not capturable:
            raise RuntimeError("not permitted when stream is capturing\nAdvice.")

    for name in "device", "stream", "graph", "current_stream":
        monkeypatch.setattr(torch.cuda, name, lambda *_: nullcontext())
    monkeypatch.setattr(torch.cuda, "CUDAGraph", lambda: graph)
    steps = [(step, None), *[(lambda: ran.append("random"), generator)] * 2]
    found = as_graph(steps, CPU)
    if capturable:
        assert found == [graph.replay] and ran == ["plain", "plain", "random", "random"]
        graph.register_generator_state.assert_called_once_with(generator)
    else:
        assert found == [one for one, _ in steps] and "stream is capturing" in caplog.text
        graph.register_generator_state.assert_not_called()
