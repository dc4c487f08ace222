"""A replay's steps as one CUDA graph, which the host launches at the cost of a single call."""

import logging
from collections.abc import Sequence

import torch
from torch import Generator

from torchsae.native.calls import Step

logger = logging.getLogger("torchsae")


def as_graph(steps: Sequence[tuple[Step, Generator | None]], device: torch.device) -> list[Step]:
    """Steps to the same effect: one, or all if CUDA cannot capture them. Capturing runs none.

    Args:
        steps: Each with the generator that it draws from.
    """
    try:
        with torch.cuda.device(device):
            # A failed capture can spoil its generators, so the trial has none.
            _captured([(step, source) for step, source in steps if source is None])
            return [_captured(steps).replay]
    except RuntimeError as error:
        cause = str(error).partition("\n")[0]
        logger.warning("A sweep is slower, since it cannot run as a CUDA graph: %s", cause)
        return [step for step, _ in steps]


def _captured(steps: Sequence[tuple[Step, Generator | None]]) -> torch.cuda.CUDAGraph:
    graph = torch.cuda.CUDAGraph()
    # Torch wraps a generator anew for each call.
    for source in {source._cdata: source for _, source in steps if source}.values():  # type: ignore[attr-defined]
        graph.register_generator_state(source)
    # The outer context restores the stream, which a failed capture leaves changed.
    with torch.cuda.stream(torch.cuda.current_stream()), torch.cuda.graph(graph):
        for step, _ in steps:
            step()
    return graph
