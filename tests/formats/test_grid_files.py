import tracemalloc

import h5py
import numpy as np
import pytest
import rasterio
import rasterio.shutil
from pyproj import CRS, Transformer
from scipy.io import netcdf_file
from support import SHARED, needs_shared

from leadline import LeadlineError
from leadline.formats.grids.grid_file import GridFile
from leadline.simulation.seabed import seabed_depth

NORTH, EAST = 4_600_000.0, 350_000.0
PLACE = complex(NORTH - 31.3, EAST + 52.7)


def true_depth(north, east):
    return 40 + 0.1 * (north - NORTH) + 0.05 * (east - EAST)


def geotiff(path, values, transform=None, crs="EPSG:32619"):
    transform = transform or rasterio.Affine(2, 0, EAST, 0, -2, NORTH)
    with rasterio.open(path, "w", "GTiff", *values.shape[::-1], 1, crs, transform, "float32", -32767) as file:
        file.write(values.astype(np.float32), 1)
    return path


def slope():
    rows, columns = np.indices((40, 50)) * 2 + 1
    return true_depth(NORTH - rows, EAST + columns)


@pytest.mark.parametrize("driver", ["GTiff", "AAIGrid", "XYZ", "netCDF"])
@pytest.mark.parametrize("sign", [1, -1])
def test_every_format_gives_the_same_seabed(tmp_path, driver, sign):
    path = tmp_path / {"GTiff": "b.tif", "AAIGrid": "b.asc", "XYZ": "b.xyz", "netCDF": "b.nc"}[driver]
    rasterio.shutil.copy(geotiff(tmp_path / "a.tif", sign * slope()), path, driver=driver)
    assert seabed_depth(GridFile(path, "auto", None), PLACE) == pytest.approx(
        true_depth(PLACE.real, PLACE.imag), abs=1e-3
    )


def test_mixed_signs_need_the_parameter_and_holes_stay_holes(tmp_path):
    values = 38 - slope()
    values[:5, :5] = -32767
    path = geotiff(tmp_path / "coast.tif", values)
    with pytest.raises(LeadlineError, match=r"coast.tif.*`vertical`"):
        GridFile(path, "auto", None)
    grid = GridFile(path, "elevation", None)
    assert seabed_depth(grid, PLACE) == pytest.approx(true_depth(PLACE.real, PLACE.imag) - 38, abs=1e-3)
    assert np.isnan(seabed_depth(grid, complex(NORTH - 4, EAST + 4)))


def test_a_geographic_grid_is_reprojected(tmp_path):
    rows, columns = np.indices((200, 200)) + 0.5
    east, north = Transformer.from_crs(4326, 32619, always_xy=True).transform(
        -70.8 + columns * 5e-5, 41.54 - rows * 5e-5
    )
    path = geotiff(
        tmp_path / "g.tif",
        -200 - true_depth(north, east),
        rasterio.Affine(5e-5, 0, -70.8, 0, -5e-5, 41.54),
        "EPSG:4326",
    )
    place = complex(north[100, 100], east[100, 100])
    assert seabed_depth(GridFile(path, "auto", None), place) == pytest.approx(
        200 + true_depth(place.real, place.imag), abs=0.02
    )


def test_only_a_window_of_a_huge_grid_is_read(tmp_path):
    place = rasterio.Affine(2, 0, EAST, 0, -2, NORTH)
    options = {"tiled": True, "sparse_ok": True}
    with rasterio.open(
        tmp_path / "h.tif", "w", "GTiff", 60_000, 60_000, 1, "EPSG:32619", place, "float32", -32767, **options
    ) as file:
        file.write(slope().astype(np.float32), 1, window=((0, 40), (0, 50)))
    tracemalloc.start()
    depth = seabed_depth(GridFile(tmp_path / "h.tif", "depth", None), PLACE)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert depth == pytest.approx(true_depth(PLACE.real, PLACE.imag), abs=1e-3)
    assert peak < 3e8  # the whole grid is 14 GB


@pytest.mark.parametrize("content", [b"", b"t,depth\n1,2\n", b'<VRTDataset rasterXSize="2" rasterYSize="2"/>'])
def test_other_files_are_refused(tmp_path, content):
    (tmp_path / "x.tif").write_bytes(content)
    with pytest.raises(LeadlineError, match=r"x\.tif"):
        GridFile(tmp_path / "x.tif", "auto", None)


@needs_shared
def test_a_real_bag_reads_as_gdal_reads_it():
    path = SHARED / "data" / "grids" / "bering-2m.bag"
    with rasterio.open(path) as file:
        values = file.read(1, masked=True)
        cells = np.argwhere(~values.mask)
        east, north = file.xy(*(cell := tuple(cells[len(cells) // 2])))
    depths, corner, spacing = GridFile(path, "auto", None).raster(complex(north, east), complex(north, east), 9)
    found = depths[round((north - corner.real) / spacing[0]), round((east - corner.imag) / spacing[1])]
    assert found == pytest.approx(-values[cell])


def depth_at(path, place=PLACE, crs=None):
    return seabed_depth(GridFile(path, "auto", crs), place)


EXPECTED = pytest.approx(true_depth(PLACE.real, PLACE.imag), abs=0.01)
US_FOOT = 1200 / 3937


@pytest.mark.parametrize(
    ("unit", "metres"),
    [
        ("ftUS", US_FOOT),
        ("US survey foot", US_FOOT),
        ("fathom", 1.8288),
        ("Feet MLLW", 0.3048),
        ("cm", 0.01),
        ("furlongs", 0),
    ],
)
def test_every_stated_unit_is_applied_and_an_unknown_one_refused(tmp_path, unit, metres):
    with rasterio.open(geotiff(tmp_path / "a.tif", slope() / (metres or 1)), "r+") as file:
        file.units = [unit]
    if metres:
        assert depth_at(tmp_path / "a.tif") == EXPECTED
    else:
        with pytest.raises(LeadlineError, match="'furlongs', which is no known unit"):
            depth_at(tmp_path / "a.tif")


@pytest.mark.parametrize(("system", "factor"), [("EPSG:32619+6360", -1 / US_FOOT), ("EPSG:32619+5715", 1)])
def test_a_vertical_system_gives_the_unit_and_the_direction(tmp_path, system, factor):
    values = slope()
    values[:3, :3] = -5
    assert depth_at(geotiff(tmp_path / "a.tif", factor * values, crs=system)) == EXPECTED


def test_westings_and_southings_are_not_taken_for_east_and_north(tmp_path):
    rows, columns = np.indices((100, 100)) * 4 + 2
    east, north = Transformer.from_crs(2047, 32733, always_xy=True).transform(columns - 200, 3_700_500 - rows)
    place = complex(north[30, 60], east[30, 60])
    values = 40 + 0.1 * (north - place.real) + 0.05 * (east - place.imag)
    path = geotiff(tmp_path / "a.tif", values, rasterio.Affine(4, 0, -200, 0, -4, 3_700_500), "EPSG:2047")
    assert depth_at(path, place + 20 + 20j) == pytest.approx(43, abs=0.02)


@pytest.mark.parametrize("sides", [(10, 10), (10, 4)])
def test_a_bag_of_variable_resolution_is_read_at_its_finest(tmp_path, sides):
    overview = geotiff(tmp_path / "a.tif", np.full((4, 4), -1.0), rasterio.Affine(20, 0, EAST, 0, -20, NORTH))
    rasterio.shutil.copy(overview, tmp_path / "a.bag", driver="BAG")
    cells, nodes = [], []
    for row, column in np.ndindex(4, 4):
        step = 20 / (side := sides[column > 1])
        cells.append((len(nodes), side, side, step, step, step / 2, step / 2))
        norths, easts = (np.indices((side, side)) + 0.5) * step
        nodes += [(-z, 0.1) for z in true_depth(NORTH - 80 + 20 * row + norths, EAST + 20 * column + easts).ravel()]
    whole = [(name, "u4") for name in ("index", "dimensions_x", "dimensions_y")]
    real = [(f"{name}_{axis}", "f4") for name in ("resolution", "sw_corner") for axis in "xy"]
    with h5py.File(tmp_path / "a.bag", "r+") as file:
        file["BAG_root/varres_metadata"] = np.array(cells, whole + real).reshape(4, 4)
        file["BAG_root/varres_refinements"] = np.array([nodes], [("depth", "f4"), ("depth_uncrt", "f4")])
        for end, side in (("min", max(sides)), ("max", min(sides))):
            for axis in "xy":
                file["BAG_root/varres_metadata"].attrs[f"{end}_resolution_{axis}"] = np.float32(20 / side)
    assert depth_at(tmp_path / "a.bag") == pytest.approx(true_depth(PLACE.real, PLACE.imag), abs=0.2)
    assert GridFile(tmp_path / "a.bag", "auto", None).resolution == pytest.approx(2, abs=3 * (sides[1] < 10))


def netcdf(path, eastings, northings, kind, remark):
    with netcdf_file(path, "w") as file:
        file.description = f"\n\tProjection: {remark}\n\tGrid created by mbgrid"
        for name, values in (("x", eastings), ("y", northings)):
            file.createDimension(name, len(values))
            file.createVariable(name, kind, (name,))[:] = values
        file.createVariable("z", "f4", ("y", "x"))[:] = -true_depth(northings[:, None], eastings)
    return path


@pytest.mark.parametrize(
    ("kind", "order", "remark"), [("f4", 1, "UTM19N"), ("f4", -1, "epsg32619"), ("f8", 1, "UTM19N")]
)
def test_netcdf_with_rounded_axes_and_mb_system_s_remark(tmp_path, kind, order, remark):
    eastings, northings = EAST + 0.7 * np.arange(120), (NORTH - 0.7 * np.arange(90))[::order]
    path = netcdf(tmp_path / "a.grd", eastings, northings, kind, remark)
    assert (depth_at(path), CRS(GridFile(path, "auto", None).crs).to_epsg()) == (EXPECTED, 32619)
    with pytest.raises(LeadlineError, match="not evenly spaced"):
        depth_at(netcdf(tmp_path / "b.grd", EAST + np.arange(20.0) ** 2, northings, kind, remark))


def points(header, row, step=2.0):
    places = [
        (EAST + 40 + step * i, NORTH - 45 + step * j) for i in range(int(25 / step)) for j in range(int(25 / step))
    ]
    return header + "".join(row.format(e=e, n=n, d=true_depth(n, e), z=-true_depth(n, e)) + "\n" for e, n in places)


def esri():
    rows = "".join(" ".join(f"{-value:.3f}" for value in row) + "\n" for row in slope())
    return f"ncols 50\nnrows 40\nxllcenter {EAST + 1}\nyllcenter {NORTH - 79}\ncellsize 2\nNODATA_value -9999\n{rows}"


@pytest.mark.parametrize(
    "content",
    [
        points("x,y,z\n", "{e},{n},{z:.3f}").replace("-", "\u2212").encode("utf-8-sig"),
        points("easting,northing,sigma,elevation\n", "{e},{n},0.2,{z}").encode("utf-16"),
        points("Harbour survey, 2024\n\nNorth;East;Depth (m)\n", "{n};{e};{d:.4f}").replace(".", ",").encode(),
        points("", "{e:.2f} {n:.2f} {z:.3f}", step=1 / 3).encode(),
        points("", "{e:.2f} {n:.2f} {z:.4f}").replace(".", ",").encode(),
        esri().encode("utf-8-sig"),
        esri().replace(".", ",").replace("-", "\u2212").replace("\n", "\r\n").encode("utf-16"),
    ],
    ids=["minus", "extra column", "title", "rounded", "decimal commas", "asc with a mark", "asc from abroad"],
)
def test_text_grids_as_people_save_them(tmp_path, content):
    (tmp_path / "grid.txt").write_bytes(content)
    (tmp_path / "grid.prj").write_text(CRS(32619).to_wkt("WKT1_ESRI"))
    assert (depth_at(tmp_path / "grid.txt"), CRS(GridFile(tmp_path / "grid.txt", "auto", None).crs).to_epsg()) == (
        EXPECTED,
        32619,
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (esri()[:-300], "cut short"),
        (esri().replace("-39.950", "oops"), r"grid.txt:8: 'oops'"),
        (points("x,y,a,b\n", "{e},{n},1,2"), "name the seabed's column"),
        (points("x,y,z\n", "{e},{n},{z}") + f"{EAST + 40},{NORTH - 45},-1\n", "several values"),
        (
            "".join(f"{x:.2f} {y:.2f} -5\n" for x, y in np.random.default_rng(0).uniform(0, 99, (500, 2))),
            "grid the soundings",
        ),
    ],
    ids=["cut", "word", "unnamed", "twice", "scattered"],
)
def test_text_that_is_no_whole_grid_is_refused(tmp_path, text, words):
    (tmp_path / "grid.txt").write_text(text)
    with pytest.raises(LeadlineError, match=words):
        depth_at(tmp_path / "grid.txt")


def test_a_refusal_gives_gdal_s_reason_and_no_hdf5_dump(tmp_path, capfd):
    rasterio.shutil.copy(geotiff(tmp_path / "a.tif", -slope()), tmp_path / "a.bag", driver="BAG")
    for name in ("a.bag", "a.tif"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[: 3000 if name == "a.bag" else 20])
        with pytest.raises(LeadlineError, match=rf"{name}.*GDAL cannot open it \(.+\)"):
            depth_at(tmp_path / name)
    assert not capfd.readouterr().err


def test_a_sounding_with_no_position_is_refused_by_its_line_and_an_empty_row_is_not(tmp_path):
    rows = "".join(f"{1000 + e},{2000 + n},{5 + e}\n" for n in range(3) for e in range(3))
    (tmp_path / "a.csv").write_text(f"east,north,depth\n-,-,-\n{rows}")
    grid = GridFile(tmp_path / "a.csv", "auto", None)
    assert grid.raster(*grid.bounds, 10).depths.tolist() == [[5, 6, 7]] * 3
    (tmp_path / "a.csv").write_text(f"east,north,depth\n{rows}NaN,2000,5\n")
    with pytest.raises(LeadlineError, match=r"a\.csv:11: this sounding has no position"):
        GridFile(tmp_path / "a.csv", "auto", None)
