"""Seeded random layouts, written by each format's own library, are read as that library reads them back."""

import gzip
import sys
from itertools import cycle
from pathlib import Path

import anndata
import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import tifffile
from rasterio.control import GroundControlPoint
from rasterio.transform import Affine
from scipy import sparse

from unrolled import InputError
from unrolled.io import Layout, read_measurements, read_table

BANDS, GENES = np.arange(450, 1000, 100), [f"G{band}" for band in range(6)]
A = np.random.default_rng(0).random((6, 3))
UTM = {"crs": "EPSG:32611", "transform": Affine(30, 0, 5e5, 0, -30, 4.1e6)}
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")


@pytest.fixture(autouse=True)
def libraries(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(A, pd.Index(BANDS, name="wavelength"), list("abc")).to_csv("lib.csv")
    pd.DataFrame(A, GENES, list("abc")).to_csv("sig.csv")


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def assert_signals(data, expected):
    """`expected` has its bands last, and may be masked."""
    expected = np.ma.filled(expected.astype(float), np.nan).reshape(-1, 6)
    np.testing.assert_allclose(data.y, expected, rtol=1e-5, atol=1e-6)
    assert data.has_gaps == np.isnan(expected).any()


def save_raster(name, planes, mask=None, **profile):
    count, height, width = planes.shape
    settings = {key: profile.pop(key) for key in ("scales", "offsets", "descriptions") if key in profile}
    with rasterio.open(
        name, "w", count=count, height=height, width=width, dtype=planes.dtype, **profile
    ) as out:
        out.write(planes)
        for key, value in settings.items():
            setattr(out, key, value)
        if mask is not None:
            out.write_mask(mask)


@pytest.mark.parametrize("seed", range(10))
def test_netcdf(seed):
    rng = np.random.default_rng(seed)
    band, order = pick(rng, "band", "wavelength", "layer"), rng.permutation(6)
    dimensions = list(rng.permutation([band, "y", "x"]))
    unit, points = pick(rng, ("nm", BANDS), ("um", BANDS / 1e3), ("cm-1", 1e7 / BANDS))
    dtype, attributes = pick(
        rng,
        ("i2", {"scale_factor": 1e-4, "add_offset": 0.5, "valid_range": np.int16([-9000, 9000])}),
        ("i2", {"scale_factor": 1e-5, "_Unsigned": "true"}),
        ("i4", {"valid_min": np.int32(-9000), "missing_value": np.int32([5, 6])}),
        ("f4", {"valid_max": np.float32(9000)}),
    )
    stored = rng.integers(-(10**4), 10**4, (6, 6, 6))
    stored[0, 0] = 5, 6, -1, 5, 6, -1
    with netCDF4.Dataset("scene.nc", "w", format=pick(rng, "NETCDF4", "NETCDF4_CLASSIC")) as file:
        for name in dimensions:
            file.createDimension(name, 6)
        file.createVariable("x", "f8", "x")[:] = BANDS  # metres, which must not pass for wavelengths
        axis = file.createVariable(band if band == "wavelength" else "centre", "f8", band)
        axis.setncatts({"units": unit, "standard_name": "radiation_wavelength"})
        axis[:] = points[order]
        cube = file.createVariable("R", dtype, dimensions, fill_value=-1, zlib=bool(seed % 2))
        cube[:] = stored
        cube.setncatts(attributes | {"coordinates": axis.name})
    with netCDF4.Dataset("scene.nc") as file:
        expected = np.moveaxis(file["R"][:], dimensions.index(band), -1)[..., np.argsort(order)]
    assert_signals(read_measurements("lib.csv", "scene.nc"), expected)


def test_netcdf_names_as_characters_and_a_limit_that_its_type_cannot_hold():
    with netCDF4.Dataset("lib.nc", "w", format="NETCDF4_CLASSIC") as file:
        for name, size in (("material", 3), ("wavelength", 6), ("letters", 4)):
            file.createDimension(name, size)
        names = np.array(["clay", "sand", "ice"], "S4")
        file.createVariable("material", "S1", ("material", "letters"))[:] = names.view("S1").reshape(3, 4)
        file.createVariable("lib", "f4", ("material", "wavelength"))[:] = A.T
        file["lib"].setncatts({"valid_max": 0.9})
    np.save("y.npy", A.sum(axis=1))
    Path("lib.nc.gz").write_bytes(gzip.compress(Path("lib.nc").read_bytes()))
    data = read_measurements("lib.nc.gz", "y.npy")
    assert data.column_labels == ("clay", "sand", "ice") and len(data.A) < 6
    np.testing.assert_allclose(data.A, A[A.max(axis=1) <= 0.9], rtol=1e-6)


def test_an_undeclared_mark_is_sought_among_the_stored_values():
    with netCDF4.Dataset("y.nc", "w") as file:
        file.createDimension("band", 6)
        file.createVariable("y", "i2", "band")[:] = 10, 20, -9999, 40, 50, 60
        file["y"].scale_factor = 0.01
    with pytest.raises(InputError, match="holds -9999"):
        read_measurements("lib.csv", "y.nc")
    data = read_measurements("lib.csv", "y.nc", y_layout=Layout(nodata=-9999))
    assert_signals(data, np.array([0.1, 0.2, np.nan, 0.4, 0.5, 0.6]))


def test_named_axes_settle_a_square_table_and_refuse_the_wrong_one():
    np.save("A.npy", A)
    for count in (6, 5):
        signals = np.random.default_rng(1).random((6, count))
        with h5py.File("y.h5", "w") as file:
            file["y"] = signals
            file["y"].dims[1].label = "wavelength"
        if count == 6:
            assert_signals(read_measurements("A.npy", "y.h5"), signals)
    with pytest.raises(InputError, match="names of its axes give a signal 5"):
        read_measurements("A.npy", "y.h5")
    assert_signals(read_measurements("A.npy", "y.h5", signals_in="columns"), signals.T)


@pytest.mark.parametrize("seed", range(18))
def test_geotiff_and_envi(seed):
    rng, is_envi = np.random.default_rng(seed), seed % 3 == 0
    dtype, nodata = pick(rng, ("f4", -99999999), ("f4", -3.4e38), ("f8", np.nan), ("i2", -9), ("u2", None))
    planes, order = rng.integers(1, 4000, (6, 6, 6)).astype(dtype), rng.permutation(6)
    planes[rng.random(planes.shape) < 0.1] = nodata or 1
    profile = {"driver": "ENVI", "interleave": pick(rng, "bsq", "bil", "bip")}
    if not is_envi:
        profile = {"driver": "GTiff", "interleave": pick(rng, "band", "pixel")}
        profile |= pick(rng, {}, {"compress": "zstd"}, {"compress": "lerc"}, {"profile": "baseline"})
        profile |= {"nbits": 12} if dtype == "u2" and "compress" not in profile else {}
    profile |= pick(rng, {}, UTM) | pick(rng, {}, {"scales": rng.random(6), "offsets": rng.random(6)})
    name, mask = "scene.img" if is_envi else "scene.tif", pick(rng, None, rng.random((6, 6)) < 0.8)
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=bool(seed % 2)):
        save_raster(name, planes, mask, nodata=nodata, descriptions=np.take(GENES, order).tolist(), **profile)
    with rasterio.open(name) as scene:
        stored = np.ma.masked_where(planes == np.array(nodata or 0, dtype), scene.read(masked=True))
        expected = np.moveaxis(stored.astype(float), 0, -1) * scene.scales + scene.offsets
    assert_signals(read_measurements("sig.csv", name), expected[..., np.argsort(order)])


def test_an_alpha_band_is_a_mask_only_if_it_looks_like_one():
    planes = np.random.default_rng(1).integers(1, 255, (4, 5, 7), np.uint8)
    np.save("A.npy", A[:4])
    save_raster("scene.tif", planes, **UTM)
    assert read_measurements("A.npy", "scene.tif").y.shape == (35, 4)
    planes[3] = 255 * (np.arange(7) > 0)
    save_raster("scene.tif", planes, **UTM)
    y = read_measurements("A.npy[:3]", "scene.tif").y.reshape(5, 7, 3)
    assert np.isnan(y[:, 0]).all() and (y[:, 1:] == np.moveaxis(planes[:3, :, 1:], 0, -1)).all()


def test_a_masked_cube_past_the_memory_limit_still_streams(monkeypatch):
    save_raster("big.tif", np.ones((6, 300, 300), "f4"), np.tri(300, dtype=bool), **UTM)
    monkeypatch.setenv("UNROLLED_MEMORY_GB", "0.001")
    monkeypatch.setattr("unrolled.io.gaps._ENTRIES_A_BLOCK", 2**16)
    y = read_measurements("lib.csv", "big.tif").y
    assert isinstance(y, np.memmap) and (np.isnan(y[:, 5]) != np.tri(300).ravel()).all()


PLACES = {
    "UTM": UTM,
    "a national grid, turned": {"crs": "EPSG:27700", "transform": Affine(24, 18, 4e5, 18, -24, 2e5)},
    "south up": UTM | {"transform": Affine(30, 0, 5e5, 0, 30, 4.1e6)},
    "degrees": {"crs": "EPSG:4326", "transform": Affine(0.01, 0, 9, 0, -0.02, 48)},
    "kilometres": {
        "crs": "+proj=utm +zone=11 +datum=WGS84 +units=km",
        "transform": Affine(1, 0, 500, 0, -1, 4100),
    },
    "accents": UTM
    | {"crs": rasterio.CRS.from_proj4("+proj=tmerc +lon_0=9.3").wkt.replace("unknown", "Gauß", 1)},
}


@pytest.mark.parametrize(
    ("place", "name"), list(zip(PLACES, cycle(["scene.img", "scene.tif"]), strict=False))
)
def test_maps_lie_where_the_input_lay(place, name):
    save_raster(name, np.ones((6, 4, 5), "f4"), driver="ENVI" if "img" in name else "GTiff", **PLACES[place])
    Path("maps.tif.aux.xml").write_text("<PAMDataset><GeoTransform>0,1,0,0,0,-1</GeoTransform></PAMDataset>")
    maps = np.random.default_rng(1).random((4, 5, 3))
    for (row, column), output in (((0, 0), "maps.tif"), ((1, 2), "part.img")):
        part = maps[row:, column:]
        read_measurements("lib.csv", f"{name}[{row}:,{column}:]").write(
            output, part.reshape(-1, 3), tuple("βbc")
        )
        with rasterio.open(name) as scene, rasterio.open(output) as written:
            assert written.crs == scene.crs and written.descriptions == tuple("βbc")
            np.testing.assert_allclose(written.xy(2, 1), scene.xy(row + 2, column + 1), rtol=1e-12)
            np.testing.assert_array_equal(written.read(), np.moveaxis(part, -1, 0))


def test_names_in_latin_1_are_no_obstacle():
    save_raster("scene.tif", np.ones((6, 4, 5)), descriptions=["grXn", *"abcde"], **UTM)
    Path("scene.tif").write_bytes(Path("scene.tif").read_bytes().replace(b"grXn", "grün".encode("latin-1")))
    assert read_table("scene.tif").column_labels[0] == "grün"


def test_control_points_are_kept_and_a_grid_that_envi_cannot_hold_is_refused():
    points = [GroundControlPoint(row, column, 9 + column, 48 - row) for row, column in np.ndindex(2, 2)]
    save_raster("scene.tif", np.ones((6, 4, 5)), gcps=points, crs="EPSG:4326")
    read_measurements("lib.csv", "scene.tif").write("maps.tif", np.ones((20, 3)))
    with rasterio.open("maps.tif") as maps:
        assert [(each.x, each.y) for each in maps.gcps[0]] == [(each.x, each.y) for each in points]
    save_raster("scene.tif", np.ones((6, 4, 5)), **UTM | {"transform": Affine(30, 9, 0, 0, -30, 0)})
    with pytest.raises(InputError, match=r"map coordinates\. Write \.tif"):
        read_measurements("lib.csv", "scene.tif").write("maps.hdr", np.ones((20, 3)))


@pytest.mark.parametrize("step", [0.5, -0.5])
def test_maps_lie_where_a_netcdf_scene_lay(step):
    with netCDF4.Dataset("scene.nc", "w") as file:
        for name, points in (("wavelength", BANDS), ("lat", 48 + step * np.arange(4)), ("lon", np.arange(5))):
            file.createDimension(name, len(points))
            file.createVariable(name, "f8", name)[:] = points
        file["lat"].units, file["lon"].units = "degrees_north", "degrees_east"
        file.createVariable("crs", "i4").setncatts({"grid_mapping_name": "latitude_longitude"})
        file.createVariable("R", "f4", ("wavelength", "lat", "lon"))[:] = 1
        file["R"].grid_mapping = "crs"
    read_measurements("lib.csv", "scene.nc").write("maps.tif", np.ones((20, 3)))
    with rasterio.open("maps.tif") as maps:
        assert maps.xy(3, 1) == pytest.approx((1, 48 + 3 * step))


@pytest.mark.parametrize("kind", ["ome", "imagej"])
def test_the_names_of_channels_decide(kind):
    rng = np.random.default_rng(1)
    planes, order = rng.random((6, 6, 6), np.float32), rng.permutation(6)

    def save(names):
        metadata = {"Channel": {"Name": names}} if kind == "ome" else {"Labels": names}
        tifffile.imwrite("y.tif", planes[order], metadata={"axes": "CYX", **metadata}, **{kind: True})

    save([GENES[at] for at in order])
    assert_signals(read_measurements("sig.csv", "y.tif"), np.moveaxis(planes, 0, -1))
    save([GENES[at].replace("G5", "DAPI") for at in order])
    with pytest.raises(InputError, match=r"lacks 1 of the 6 row labels of sig\.csv: G5"):
        read_measurements("sig.csv", "y.tif")
    save([f"Channel {at}" for at in range(6)])
    assert_signals(read_measurements("sig.csv", "y.tif"), np.moveaxis(planes[order], 0, -1))


@pytest.mark.parametrize("kind", [np.array, sparse.csr_matrix])
def test_each_element_of_anndata_has_its_own_names(kind):
    rng = np.random.default_rng(1)
    # Some versions of anndata cannot write pandas' own type for strings.
    cells, genes, atoms = (pd.Index(list(each), object) for each in ("uvwxyz", GENES[::-1], "abc"))
    full = anndata.AnnData(kind(rng.random((6, 6))), pd.DataFrame(index=cells), pd.DataFrame(index=genes))
    full.varm["signature"], full.layers["counts"] = pd.DataFrame(A[::-1], genes, atoms), 2 * full.X
    full.raw = full.copy()
    part = full[:, rng.permutation(6)].copy()
    part.varm["loadings"] = part.varm["signature"].to_numpy()
    part.write_h5ad("cells.h5ad")
    back = anndata.read_h5ad("cells.h5ad")
    for name, expected in (
        ("X", back[:, GENES].X),
        ("raw/X", back.raw[:, GENES].X),
        ("layers/counts", back[:, GENES].layers["counts"]),
    ):
        data = read_measurements("sig.csv", f"cells.h5ad:{name}")
        assert_signals(data, sparse.csr_array(expected).toarray())
        assert data.signal_labels == tuple(cells)
    for name in ("varm/signature", "varm/loadings", "raw/varm/signature"):
        table = read_table(f"cells.h5ad:{name}")
        np.testing.assert_array_equal(table.values, A[[GENES.index(each) for each in table.row_labels]])


@pytest.mark.parametrize("seed", range(4))
def test_hdf5_with_a_scale_for_each_band_a_plugin_and_links(seed):
    rng = np.random.default_rng(seed)
    stored, scales = rng.integers(1000, size=(4, 5, 6), dtype="i2"), rng.random(6)
    compression = pick(rng, {}, hdf5plugin.Zstd(), hdf5plugin.Blosc())
    with h5py.File("part.h5", "w") as file:
        cube = file.create_dataset("a/cube", data=np.moveaxis(stored, -1, seed % 3), **compression)
        cube.attrs["scale_factor"], file["b/hard"], file["b/soft"] = scales, cube, h5py.SoftLink("/a/cube")
    with h5py.File("master.h5", "w") as file:
        file["far"] = h5py.ExternalLink("part.h5", "a/cube")
    source = ("part.h5", "part.h5:b/hard", "part.h5:b/soft", "master.h5")[seed % 4]
    assert_signals(read_measurements("lib.csv", source), stored * scales)


def test_nexus_names_its_axes():
    cube = np.random.default_rng(1).random((6, 6, 6))
    with h5py.File("scan.nxs", "w") as file:
        group = file.create_group("entry/data")
        group.update(counts=cube, y=BANDS, x=BANDS, energy=1239.842 / BANDS[::-1])
        group.attrs.update(signal="counts", axes=["y", "energy", "x"])
        group["energy"].attrs["units"] = "eV"
    assert_signals(read_measurements("lib.csv", "scan.nxs"), cube.swapaxes(1, 2)[..., ::-1])


def test_a_virtual_dataset_has_gaps_where_it_has_no_source_and_needs_the_rest():
    frames, layout = np.random.default_rng(1).random((3, 6)), h5py.VirtualLayout((4, 6), "f8")
    Path("run").mkdir()
    with h5py.File("run/part.h5", "w") as file:
        file["frames"] = frames
    layout[1:] = h5py.VirtualSource("part.h5", "frames", frames.shape)
    with h5py.File("run/all.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    assert_signals(read_measurements("lib.csv", "run/all.h5"), np.r_[np.full((1, 6), np.nan), frames])
    Path("run/part.h5").unlink()
    with pytest.raises(InputError, match=r"part\.h5:frames, which cannot be found"):
        read_table("run/all.h5")


@pytest.mark.parametrize("dtype", ["f4", "u2"])
def test_chunks_that_were_never_written_are_gaps_unless_zero_is_their_declared_value(dtype):
    frames = np.random.default_rng(2).integers(1, 99, (5, 6))
    with h5py.File("run.h5", "w") as file:
        for name, fill in (("stopped", None), ("marked", 999), ("zeros", 0)):
            file.create_dataset(name, (5, 6), dtype, chunks=(2, 4), fillvalue=fill)[2:] = frames[2:]
        file.create_dataset("blank", (5, 6), dtype)
        for name, rows in (("whole", slice(None)), ("part", slice(1, 4))):
            view, layout = h5py.VirtualSource(file["stopped"]), h5py.VirtualLayout(frames[rows].shape, dtype)
            layout[:] = view if name == "whole" else view[rows]
            file.create_virtual_dataset(name, layout)
    gaps = np.r_[np.full((2, 6), np.nan), frames[2:]]
    expected = {
        "stopped": gaps,
        "marked": gaps,
        "zeros": np.nan_to_num(gaps),
        "whole": gaps,
        "part": gaps[1:4],
    }
    for name, values in (expected | {"blank": np.nan * gaps}).items():
        np.testing.assert_array_equal(read_table(f"run.h5:{name}").values, values)


def test_unwritten_parts_of_a_netcdf_file_without_fill_values_are_refused():
    with netCDF4.Dataset("run.nc", "w") as file:
        dimensions = [file.createDimension(name, 6) for name in "ab"]
        file.createVariable("frames", "f4", dimensions, chunksizes=(2, 6), fill_value=False)[:2] = 1
    with pytest.raises(InputError, match="never written"):
        read_table("run.nc")


def test_a_missing_library_gives_the_install_line_and_stops_only_its_format(monkeypatch):
    save_raster("scene.tif", np.ones((6, 4, 5)), **UTM)
    tifffile.imwrite("plain.tif", A)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    np.testing.assert_array_equal(read_table("plain.tif").values, A)
    with pytest.raises(ImportError, match=r"'rasterio'.*pip install '\.\[files\]'"):
        read_table("scene.tif")
