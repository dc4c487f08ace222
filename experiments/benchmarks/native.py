"""The native route beside torch.compile and plain torch, and the calls that a sweep makes."""

import os
import tempfile
import time
from typing import Any

import torch
from torch import Tensor
from torchsae.experiments.benchmarks.measure import isolated, machine

from torchsae.command.job import Job
from torchsae.data.survey import SurveyData
from torchsae.linalg import small
from torchsae.models.multires import Multiresolution, simulate
from torchsae.models.multires.inputs.build import build_inputs
from torchsae.models.multires.model import build_sampler
from torchsae.native.fused import fused
from torchsae.sampling.memory import reusing_memory
from torchsae.sampling.replayed import Replayed

_CHAINS, _YEARS, _SWEEPS = 4, 5, 8
_TURNS = 4
"""Sweeps repeat their moves after so many."""


def run(job: Job, *, areas: int, calls: int) -> dict[str, Any]:
    """Each route has two processes: one with an empty cache, and one with what that left."""
    kernel: dict[str, Any] = {}
    for route in "torch", "native", "compiled":
        with tempfile.TemporaryDirectory() as cache:
            cold, warm = (isolated(_kernel, route, cache, areas, calls).result for _ in range(2))
        kernel[route] = warm | {"first_call_without_cache": cold["first_call"]}
    data = job.data or simulate(areas=areas, seed=job.seed).data
    sweep = {
        f"{route}{', replayed' * replay}": isolated(_sweep, data, route, replay).result
        for route in ("torch", "native")
        for replay in (False, True)
    }
    for name, figures in (kernel | {f"sweep in {k}": v for k, v in sweep.items()}).items():
        print(name, {key: round(value, 4) for key, value in figures.items()})
    ratios = {
        f"{route}_{figure}": kernel[route][figure] / kernel["native"][figure]
        for route in ("torch", "compiled")
        for figure in kernel[route]
    }
    return {"ratios": ratios, "kernel": kernel, "sweep": sweep, "machine": machine()}


def _density_and_slope(
    covariance: Tensor, noise: Tensor, residual: Tensor
) -> tuple[Tensor, Tensor]:
    """The heart of the mixture's moves."""
    rows = map(small.upper_rows, (covariance, noise))
    density, slope = small.log_density_and_slope(next(rows), next(rows), residual)
    return density, small.packed(slope)


def _kernel(route: str, cache: str, areas: int, calls: int) -> dict[str, float]:
    """CPU seconds would leave out the compiler's, so these are wall seconds."""
    os.environ["XDG_CACHE_HOME"] = os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
    residual = torch.randn(_YEARS, _CHAINS, 1, areas, dtype=torch.float64)
    covariance = residual[:, None] * residual
    noise = torch.eye(_YEARS, dtype=torch.float64)[..., None, None, None].repeat(1, 1, 1, 1, areas)
    began = time.perf_counter()
    wrap: Any = {"torch": lambda function: function, "native": fused, "compiled": torch.compile}
    function = wrap[route](_density_and_slope)
    found = function(covariance, noise, residual)
    first, durations = time.perf_counter() - began, []
    torch.testing.assert_close(found, _density_and_slope(covariance, noise, residual))
    with reusing_memory():
        for _ in range(calls):
            began = time.perf_counter()
            function(covariance, noise, residual)
            durations.append(time.perf_counter() - began)
    return {"first_call": first, "call": sorted(durations)[calls // 2]}


def _sweep(data: SurveyData, route: str, replay: bool) -> dict[str, float]:
    """Of the default model. Calls are those that Python makes to torch, views among them."""
    os.environ["TORCHSAE_COMPILE"] = str(int(route == "native"))
    options = Multiresolution().settled(data, "regression")
    sampler: Any = build_sampler(build_inputs(data, options, torch.device("cpu")))
    sampler, generator = Replayed(sampler) if replay else sampler, torch.Generator().manual_seed(0)
    state = sampler.start(_CHAINS, generator)

    def sweeps(count: int) -> float:
        began = time.perf_counter()
        for step in range(count):
            sampler.sweep(state, generator, step=step, warmup=0)
        return (time.perf_counter() - began) / count

    with reusing_memory():
        sweeps(_TURNS)
        seconds = sweeps(_SWEEPS)
        with torch.profiler.profile() as profile:
            sweeps(_TURNS)
    calls = sum(event.cpu_parent is None for event in profile.events() or ())
    return {"seconds": seconds, "torch_calls": calls / _TURNS}
