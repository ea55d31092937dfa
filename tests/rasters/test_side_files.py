"""What lies beside a map: its place, its mask and its other bands."""

import numpy as np
import pyogrio
import pytest
import rasterio
import shapely
from PIL import Image

from jcseg_jax import InputError
from jcseg_jax.data.inputs import files_of, images_in
from jcseg_jax.data.masks.stored import read_stored
from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.data.rasters.headers import header_of
from jcseg_jax.data.rasters.maps import Scene
from jcseg_jax.data.rasters.parts import Part
from tests.helpers import save
from tests.rasters.scenes import (
    CRS,
    NORTH,
    PLACE,
    WEST,
    gdal,
    geo,
    patches,
    placed,
    square,
    write_map,
)

TRUTH = patches(0).astype(np.uint8)
WORLD = f"10\n0\n0\n-10\n{WEST + 5}\n{NORTH - 5}\n"
CORNER = np.add.outer(range(128), range(128)) < 60


@pytest.mark.parametrize(
    "names",
    [
        "a.tif a.wld",
        "a.tif a.tifw",
        "a.TIF a.TFW",
        "a.jpeg a.jgw",
        "a.png a.PNGW",
        "a.bmp a.bpw",
        "a.jp2 a.j2w",
    ],
)
def test_a_world_file_makes_a_map(tmp_path, names):
    path, world = (tmp_path / name for name in names.split())
    Image.fromarray(TRUTH).save(path)
    assert not header_of(path).is_map
    save(world, WORLD)
    assert header_of(path).is_map and Scene(path).grid.transform == PLACE
    assert path.suffix == ".bmp" or files_of(path) == sorted([path, world])  # GDAL lists none.


def test_a_prj_file_gives_the_crs(tmp_path):
    for name in ("scene", "mask"):
        Image.fromarray(TRUTH).save(tmp_path / f"{name}.tif")
        save(tmp_path / f"{name}.tfw", WORLD)
        save(tmp_path / f"{name}.prj", rasterio.CRS.from_string(CRS).to_wkt(version="WKT1_ESRI"))
    assert Scene(tmp_path / "scene.tif").grid.crs.to_epsg() == 32633
    np.testing.assert_array_equal(geo(tmp_path, labels="mask.tif")[1]["train"][0].labels(), TRUTH)


def test_a_scene_of_control_points_is_named_as_such(tmp_path):
    points = [rasterio.control.GroundControlPoint(y, x, *PLACE @ (x, y)) for x, y in np.eye(3, 2)]
    write_map(tmp_path / "scene.tif", TRUTH, None, gcps=points)
    with pytest.raises(InputError, match=r"control points.*gdalwarp"):
        geo(tmp_path, labels=write_map(tmp_path / "mask.tif", TRUTH))


@pytest.mark.parametrize("name", ["a.tif", "a.png", "a.bmp"])
def test_side_files_mark_no_data_in_any_format(tmp_path, monkeypatch, name):
    monkeypatch.setenv("GDAL_TIFF_INTERNAL_MASK", "NO")
    write_map(tmp_path / "b.tif", TRUTH, mask=~CORNER)
    Image.fromarray(TRUTH).save(path := tmp_path / name)
    mask = (tmp_path / "b.tif.msk").rename(f"{path}.msk")
    np.testing.assert_array_equal(read_stored(path).labels(np.zeros(256, int)) < 0, CORNER)
    np.testing.assert_array_equal(PictureFile(path).decode().missing, CORNER)
    mask.unlink()
    band = "<PAMRasterBand band='1'><NoDataValue>1.0E+00</NoDataValue></PAMRasterBand>"
    save(tmp_path / f"{name}.aux.xml", f"<PAMDataset>{band}</PAMDataset>")
    np.testing.assert_array_equal(read_stored(path).labels(np.zeros(256, int)) < 0, TRUTH == 1)


@pytest.mark.parametrize("kind", ["gpkg", "shp"])
def test_signs_in_a_path_are_no_url(tmp_path, kind):
    write_map(tmp_path / "plain" / "a!;#%20.tif", TRUTH)
    shapes = shapely.to_wkb([placed(square(4, 4)), placed(square(40, 40))])
    columns = [np.array(["a", "b"], object)], ["class"]
    path = tmp_path / "plain" / f"a.{kind}"
    pyogrio.raw.write(path, shapes, *columns, geometry_type="Polygon", crs=CRS)
    for file in path.parent.glob("a.*"):
        file.rename(file.with_stem("b!;1"))
    folder = path.parent.rename(tmp_path / "done! a.zip!")
    labels = geo(folder, "a!;#%20.tif", f"b!;1.{kind}")[1]["train"][0].labels()
    assert np.bincount(labels.ravel() + 1)[1:].tolist() == [144, 144]


def maps(folder, names, step=0):
    places = (PLACE @ PLACE.translation(step * at, 0) for at in range(9))
    return [
        write_map(folder / f"{n}.tif", TRUTH, p)
        for n, p in zip(names.split(), places, strict=False)
    ]


@pytest.mark.parametrize(
    "names",
    [
        "x_10 x_20 x_70",
        "l7_2000_10 l7_2000_20",
        "s_20200105_VV s_20200105_VH",
        "dem slope",
    ],
)
def test_one_band_maps_of_one_place_are_asked_about(tmp_path, names):
    files = maps(tmp_path / "maps", names)
    mask = write_map(tmp_path / "mask.tif", TRUTH)
    for read in (lambda: images_in(files, False), lambda: geo(tmp_path, "maps", mask)):
        with pytest.raises(InputError, match=r"the bands of one scene, or several.*scene_B1\.tif"):
            read()
    assert images_in(files, False, bands=1) == images_in(files, False, whole=files[:1]) == files


@pytest.mark.parametrize(
    ("names", "step"),
    [
        ("x_10 x_20", 128),
        ("x_1 x_2", 64),
        ("x_2019 x_2020 x_2020-01 x_2020-02 x_2020_02_11 x_2020_02_12 x_2020_045", 0),
        ("x_20200105 x_20200205 05.01.2020 06.01.2020", 0),
        ("x_january x_May x_t1 x_t2 before after x x_mask", 0),
    ],
)
def test_tiles_and_dates_are_scenes(tmp_path, names, step):
    assert images_in(files := maps(tmp_path, names, step), False) == files


def test_a_products_other_layers_are_no_scenes(tmp_path):
    files = maps(tmp_path, "T33_B02_10m T33_B03_10m T33_SCL_20m T33_QA_PIXEL")
    files += [
        write_map(tmp_path / f"{tile}_TCI.tif", np.dstack([TRUTH] * 3)) for tile in ("T33", "T34")
    ]
    assert images_in(files, False) == [scene := Part(files[0], all_bands=True).path, files[-1]]
    assert files_of(scene) == files[:2]


def test_a_vrt_is_read_from_its_sources(tmp_path):
    files = [write_map(tmp_path / "a.tif", TRUTH), tmp_path / "b.vrt", tmp_path / "c.vrt"]
    gdal("gdalbuildvrt", files[1], files[0]), gdal("gdalbuildvrt", files[2], files[1])
    assert files_of(files[2]) == files
