import numpy as np
import xarray as xr

from torchsae.results.compression import add_compressed


def test_noisy_and_regular_draws_are_read_back_by_hdf5(tmp_path):
    noise, path = np.random.default_rng(0).normal(100, 1, (4, 300, 70)), tmp_path / "draws.nc"
    arrays = {"double": noise, "single": noise.astype("f4"), "labels": (noise > 102).astype("u1")}
    draws = xr.Dataset({name: (("chain", "draw", "area"), one) for name, one in arrays.items()})
    xr.Dataset(attrs={"format": 2}).to_netcdf(path, group="posterior", engine="h5netcdf")
    add_compressed(path, "posterior", draws)
    xr.testing.assert_equal(xr.load_dataset(path, group="posterior", engine="h5netcdf"), draws)
    assert path.stat().st_size < 0.8 * draws.nbytes
