import tracemalloc

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from pyproj import Transformer
from support import SHARED, needs_shared

from leadline import LeadlineError
from leadline.formats.grid_files import GridFile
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
