"""Memory for replays, and the place in it of each buffer."""

import mmap
from bisect import bisect
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from typing import TypeVar

import torch
from torch import UntypedStorage

_ALIGNMENT = 256
_LARGE_PAGE = 2**21

Key = TypeVar("Key", bound=Hashable)


class Workspace:
    """Replays that never run at once share it, so they work in the same lines of the cache."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self._shared: UntypedStorage | None = None

    def shared(self, nbytes: int) -> UntypedStorage:
        if self._shared is None or self._shared.nbytes() < nbytes:
            self._shared = (
                self._mapped(2 * nbytes) if self.device.type == "cpu" else self.new(nbytes)
            )
        return self._shared

    def new(self, nbytes: int) -> UntypedStorage:
        return torch.empty(nbytes, dtype=torch.uint8, device=self.device).untyped_storage()

    def _mapped(self, nbytes: int) -> UntypedStorage:
        """In large pages where the system has them. A page costs nothing until it is used."""
        if not hasattr(mmap, "MADV_HUGEPAGE"):
            return self.new(nbytes)
        pages = mmap.mmap(-1, (nbytes // _LARGE_PAGE + 1) * _LARGE_PAGE, flags=mmap.MAP_PRIVATE)
        with suppress(OSError):
            pages.madvise(mmap.MADV_HUGEPAGE)
        return torch.frombuffer(pages, dtype=torch.uint8).untyped_storage()


def packed(
    sizes: Mapping[Key, int], events: Iterable[tuple[Iterable[Key], Iterable[Key]]]
) -> tuple[dict[Key, int], int]:
    """Offsets in bytes, such that no two buffers in use overlap, and the bytes needed in all.

    Args:
        events: In order, the buffers that are used and then those that are done with.
    """
    offsets: dict[Key, int] = {}
    gaps, needed = [(0, 2**62)], 0

    def size(key: Key) -> int:
        return (sizes[key] // _ALIGNMENT + 1) * _ALIGNMENT

    for used, done in events:
        for key in used:
            if key not in offsets:
                wanted = size(key)
                at = next(n for n, (start, end) in enumerate(gaps) if end - start >= wanted)
                start, end = gaps[at]
                gaps[at : at + 1] = [(start + wanted, end)] * (start + wanted < end)
                offsets[key], needed = start, max(needed, start + wanted)
        for key in done:
            start, end = offsets[key], offsets[key] + size(key)
            at = bisect(gaps, (start, end))
            if gaps[at][0] == end:
                end = gaps.pop(at)[1]
            if at and gaps[at - 1][1] == start:
                at -= 1
                start = gaps.pop(at)[0]
            gaps.insert(at, (start, end))
    return offsets, needed
