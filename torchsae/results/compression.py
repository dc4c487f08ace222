"""Large draws added to a netCDF file, in HDF5's own shuffled and deflated chunks.

The chunks are made here because HDF5 searches for repeated strings. That takes most of its time,
and finds none in random draws, whose only redundancy is that some bytes are rare.
"""

import zlib
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import torch
import xarray as xr

_CHUNK_VALUES = 2**14
"""Few quantities then share a chunk, and so its code for their leading bytes."""

_SAMPLE, _NOISE_VALUES = 1024, 242
_HEADER, _LAST_BLOCK = b"\x78\x01", b"\x03\x00"
"""Of a zlib stream (RFC 1950), and an empty final block of its deflated data (RFC 1951)."""


def add_compressed(path: Path, group: str, draws: xr.Dataset) -> None:
    """Add (chain, draw, ...) variables to a group, with no copy of any as a whole."""
    import h5netcdf
    import h5py

    with h5netcdf.File(path, "a") as file:
        for axis in set(draws.sizes) - set(file[group].dimensions):
            file[group].dimensions[axis] = draws.sizes[axis]
        for name, array in draws.items():
            storage = {"chunks": _chunk(array.shape), "compression": "gzip", "shuffle": True}
            file[group].create_variable(name, array.dims, array.dtype, **storage)
    with h5py.File(path, "r+") as file, ThreadPoolExecutor(torch.get_num_threads()) as pool:
        for name, array in draws.items():
            values, target = array.to_numpy(), file[group][name]
            corners = list(product(*map(range, [0] * values.ndim, values.shape, target.chunks)))
            chunks = pool.map(partial(_deflated, values, target.chunks), corners)
            for corner, chunk in zip(corners, chunks, strict=True):
                target.id.write_direct_chunk(corner, chunk)


def _chunk(shape: tuple[int, ...]) -> tuple[int, ...]:
    sizes, room = [], max(_CHUNK_VALUES // (shape[0] * shape[1]), shape[-1] if shape[3:] else 1)
    for size in reversed(shape[2:]):
        sizes.append(min(size, room, 64))
        room //= sizes[-1]
    return *shape[:2], *reversed(sizes)


def _deflated(values: np.ndarray, shape: tuple[int, ...], corner: tuple[int, ...]) -> bytes:
    part = values[*(slice(at, at + size) for at, size in zip(corner, shape, strict=True))]
    chunk = np.zeros(shape, values.dtype)
    chunk[*map(slice, part.shape)] = part
    planes = chunk.reshape(-1, 1).view(np.uint8).T.copy()
    blocks: list[bytes] = []
    for plane in planes:
        # The last digits of draws take every value alike, and are stored as they are.
        noise = np.count_nonzero(np.bincount(plane[:: 1 + len(plane) // _SAMPLE])) >= _NOISE_VALUES
        packer = zlib.compressobj(int(not noise), wbits=-15, strategy=zlib.Z_RLE)
        blocks += packer.compress(plane.data), packer.flush(zlib.Z_SYNC_FLUSH)
    return b"".join([_HEADER, *blocks, _LAST_BLOCK, zlib.adler32(planes.data).to_bytes(4)])
