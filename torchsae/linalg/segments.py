"""Sums of outer products within labelled segments."""

import torch
from torch import Tensor


class Segments:
    """Items sorted by label into padded chunks, so that one batched product serves all labels.

    Args:
        labels: (item,), each below ``count``.
        chunk: Items per chunk.
        tight: Drop the unused chunks, at the price of one read from the device.
    """

    def __init__(self, labels: Tensor, count: int, chunk: int, *, tight: bool = False) -> None:
        items = len(labels)
        sizes = labels.new_zeros(count).index_add_(0, labels, torch.ones_like(labels))
        chunks = (sizes + chunk - 1) // chunk
        ordered, order = labels.sort(stable=True)
        padding = chunks * chunk - sizes
        places = torch.arange(items, device=labels.device) + (padding.cumsum(0) - padding)[ordered]
        total = int(chunks.sum()) if tight else items // chunk + min(count, items)
        self._places = torch.empty_like(places).scatter_(0, order, places)
        self._owners = labels.new_zeros(total).scatter_(0, places // chunk, ordered)
        self._count, self._chunk = count, chunk

    def gram(self, values: Tensor, width: int | None = None) -> Tensor:
        """Sum ``value[:width] value'`` over each label's items.

        Args:
            values: (*batch, item, column).

        Returns:
            (*batch, label, width, column).
        """
        right = self._padded(values)
        left = right[..., :width]
        products = left.mT @ right
        totals = values.new_zeros(*values.shape[:-2], self._count, *products.shape[-2:])
        return totals.index_add_(-3, self._owners, products)

    def _padded(self, values: Tensor) -> Tensor:
        *batch, _, columns = values.shape
        padded = values.new_zeros(*batch, len(self._owners) * self._chunk, columns)
        return padded.index_copy_(-2, self._places, values).unflatten(-2, (-1, self._chunk))
