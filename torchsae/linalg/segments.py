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
        self._sources = labels.new_full((total * chunk,), -1).scatter_(0, places, order)
        self._padding = (self._sources < 0)[:, None, None]
        self._sources.clamp_min_(0)
        self._owners = labels.new_zeros(total).scatter_(0, places // chunk, ordered)
        self._chunk = chunk

    def add_gram(self, totals: Tensor, values: Tensor) -> Tensor:
        """Add ``value[:width] value'`` for every row of every item to its label's total.

        Args:
            totals: (label, batch, width, column). Updated in place.
            values: (row, column, batch, item).
        """
        rows, columns, batch, items = values.shape
        by_item = values.reshape(rows * columns, batch * items).T.contiguous()
        padded = by_item.view(batch, items, rows, columns).index_select(1, self._sources)
        padded = padded.masked_fill_(self._padding, 0)
        chunks = padded.view(batch, len(self._owners), self._chunk * rows, columns)
        products = chunks[..., : totals.shape[-2]].mT @ chunks
        return totals.index_add_(0, self._owners, products.transpose(0, 1))
