"""Room for the draws that are kept."""

import numpy as np
import torch
from torch import Tensor


class DrawStore:
    """Draws in main memory, at most ``capacity`` per chain.

    A full store drops every second draw and from then on takes half as many, so a longer run
    needs no more memory.

    Attributes:
        stride: Sweeps per kept draw.
        count: Draws held per chain.
    """

    def __init__(self, example: dict[str, Tensor], capacity: int, stride: int) -> None:
        """``example`` is one record: each value is (chain, ...)."""
        self.capacity, self.stride, self.count = capacity, stride, 0
        self._buffers = {
            name: torch.empty((capacity, *value.shape), dtype=value.dtype, device="cpu")
            for name, value in example.items()
        }

    def make_room(self) -> None:
        """Thin the draws if the store is full."""
        if self.count < self.capacity:
            return
        self.count //= 2
        self.stride *= 2
        for buffer in self._buffers.values():
            for position in range(self.count):
                buffer[position] = buffer[2 * position + 1]

    def add(self, record: dict[str, Tensor]) -> None:
        for name, value in record.items():
            self._buffers[name][self.count] = value
        self.count += 1

    def restore(self, draws: dict[str, np.ndarray], stride: int) -> None:
        """Take back what ``draws()`` gave, emptying ``draws`` on the way."""
        self.stride = stride
        while draws:
            name, values = draws.popitem()
            self.count = values.shape[1]
            self._buffers[name].numpy()[: self.count] = values.swapaxes(0, 1)

    def draws(self) -> dict[str, np.ndarray]:
        """Views of shape (chain, draw, ...)."""
        return {
            name: buffer[: self.count].numpy().swapaxes(0, 1)
            for name, buffer in self._buffers.items()
        }
