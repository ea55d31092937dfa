"""Areas, lengths and places on maps, beside pyproj's geodesics."""

import io
import json

import numpy as np
import pytest
import scipy
import shapely
from pyproj import Geod, Transformer
from rasterio import Affine
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC
from shapely.geometry import shape

from jcseg_jax import InputError, measure
from jcseg_jax.data.rasters.decoding import pixel_size_of
from jcseg_jax.data.rasters.maps import Scene
from jcseg_jax.data.rasters.pixel_size import parse_pixel_size
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.export import geotiff
from jcseg_jax.export.geojson import write_polygons
from jcseg_jax.export.tables import as_csv, tables_of
from jcseg_jax.objects.finding import Finder
from tests.rasters.scenes import write_map

GEOD, CLASSES = Geod(ellps="WGS84"), ["sea", "land"]
LABELS = np.zeros((96, 64), np.int32)
# Left, top, right and bottom. The one in the middle has a hole.
BOXES = [(2, 2, 62, 8), (12, 28, 52, 68), (28, 44, 36, 52), (5, 85, 15, 95)]
for value, (left, top, right, bottom) in zip((1, 1, 0, 1), BOXES, strict=True):
    LABELS[top:bottom, left:right] = value


def centred(x, y, side, angle=0):
    turned = Affine.translation(x, y) @ Affine.rotation(angle) @ Affine.scale(side, -side)
    return turned @ Affine.translation(-32, -48)


MAPS = {
    "UTM": ("EPSG:32633", centred(400_000, 5_000_000, 30)),
    "UTM far outside of its zone": ("EPSG:32633", centred(1_400_000, 5_000_000, 30)),
    "Web Mercator": ("EPSG:3857", centred(1e6, 8_399_738, 1)),
    "tall Web Mercator": ("EPSG:3857", centred(1e6, 8e6, 100_000)),
    "degrees": ("EPSG:4326", centred(10, 60, 1e-4)),
    "tall in degrees": ("EPSG:4326", centred(10, 40, 0.8)),
    "rotated degrees": ("EPSG:4326", centred(10, 70, 0.01, 30)),
    "degrees beyond 180": ("EPSG:4326", centred(181, -17, 0.1)),
    "grads": ("EPSG:4807", centred(1, 50, 0.01)),
    "rotated pole": (
        "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +lon_0=18 +R=6371229",
        centred(0, 0, 0.11),
    ),
    "feet": ("EPSG:2263", centred(1e6, 2e5, 10, 20)),
    "date line": ("EPSG:32760", centred(819_000, 8_100_000, 100)),
    "north pole": ("EPSG:3413", centred(0, 0, 25_000)),
    "south pole in an object": ("EPSG:3031", centred(1030, 1070, 100)),
    "sheared by the projection": ("ESRI:54008", centred(7e6, 6e6, 500)),
}


def true_area(crs, place, box):
    ring = shapely.get_coordinates(shapely.box(*box).segmentize(0.1))
    degrees = Transformer.from_crs(crs, 4326, always_xy=True).transform(*(place @ tuple(ring.T)))
    return abs(GEOD.polygon_area_perimeter(*degrees)[0])


def true_areas(crs, place):
    """Of the three objects."""
    top, middle, hole, bottom = (true_area(crs, place, box) for box in BOXES)
    return [top, middle - hole, bottom]


def tables(scene, labels=LABELS, pixels=10**6, size=None):
    objects = Finder(0).objects(labels.__getitem__, labels.shape, pixels)
    size = size or pixel_size_of(scene)
    return tables_of(labels.__getitem__, objects, CLASSES, size, lambda rows: None, [])


def features(scene):
    write_polygons(file := io.BytesIO(), scene, ["background", "land"])
    return json.loads(file.getvalue(), parse_constant=pytest.fail)["features"]


@pytest.mark.parametrize("are_numbered", [False, True])
@pytest.mark.parametrize("is_map", [False, True])
def test_only_a_maps_features_end_at_corners(tmp_path, is_map, are_numbered):
    labels = np.random.default_rng(0).choice(3, (40, 50), p=[0.3, 0.45, 0.25]).astype(np.uint8)
    neighbours = None if is_map else np.ones((3, 3))
    first, count = scipy.ndimage.label(labels == 1, neighbours)
    second, more = scipy.ndimage.label(labels == 2, neighbours)
    numbers = np.where(second, second + count, first).astype(np.uint16)
    kinds = np.repeat([-1, 1, 2], [1, count, more])
    values = numbers if are_numbered else labels
    values = write_map(tmp_path / "a.tif", values) if is_map else values
    classes = ["background", "a", "b"]
    write_polygons(file := io.BytesIO(), values, classes, kinds if are_numbered else None)
    written = json.loads(file.getvalue())["features"]
    shapes = [shapely.geometry.shape(feature["geometry"]) for feature in written]
    areas = np.array(
        [f["properties"]["area_m2"] for f in written] if is_map else shapely.area(shapes)
    )
    sizes = (areas / areas.min()).round()
    ours = zip([feature["properties"]["value"] for feature in written], sizes, strict=True)
    assert sorted(ours) == sorted(zip(kinds[1:], np.bincount(numbers.ravel())[1:], strict=True))
    assert is_map or shapely.is_valid(shapes).all()
    assert not is_map or {shape.geom_type for shape in shapes} == {"Polygon"}


@pytest.mark.parametrize("name", MAPS)
def test_one_column_stands_only_for_those_that_are_alike(tmp_path, name):
    crs, place = MAPS[name]
    fast, slow = (pixel_size_of(write_map(tmp_path / f"{n}.tif", LABELS, place, crs)) for n in "ab")
    slow.ground._is_alike_across, window = False, (slice(7, 90), slice(5, 64))
    np.testing.assert_allclose(fast.ground.sizes(*window), slow.ground.sizes(*window), 1e-4)
    assert fast.ground._is_alike_across or name not in (
        "degrees",
        "tall in degrees",
        "Web Mercator",
    )


@pytest.mark.parametrize("name", MAPS)
def test_areas_are_those_on_the_ground(tmp_path, name):
    crs, place = MAPS[name]
    scene, true = write_map(tmp_path / "a.tif", LABELS, place, crs), true_areas(crs, place)
    whole = true_area(crs, place, (0, 0, 64, 96))
    for pixels in (10**6, 7 * 64):
        classes, objects = tables(scene, pixels=pixels)
        np.testing.assert_allclose(objects["area"], true, 1e-3)
        np.testing.assert_allclose(classes["area"], [whole - sum(true), sum(true)], 1e-3)
        assert classes["share"][1] == pytest.approx(sum(true) / whole, rel=1e-3)
    found = features(scene)
    np.testing.assert_allclose([one["properties"]["area_m2"] for one in found], true, 1e-3)
    for feature, area in zip(found, true, strict=True):
        polygon = shape(feature["geometry"])
        assert polygon.is_valid and shapely.box(-180, -90, 180, 90).covers(polygon)
        # As a viewer draws it, with straight lines between its degrees.
        drawn = GEOD.geometry_area_perimeter(polygon.segmentize(0.1))[0]
        assert drawn == pytest.approx(area, rel=2e-3)


@pytest.mark.parametrize("name", MAPS)
def test_perimeters_are_those_on_the_ground(tmp_path, name):
    crs, place = MAPS[name]
    found = tables(write_map(tmp_path / "a.tif", LABELS, place, crs)).objects["perimeter"][0]
    # The outline runs through the centres of the outermost pixels.
    ring = shapely.get_coordinates(shapely.box(*BOXES[0]).buffer(-0.5).segmentize(0.5))
    degrees = Transformer.from_crs(crs, 4326, always_xy=True).transform(*(place @ tuple(ring.T)))
    assert found == pytest.approx(GEOD.line_length(*degrees), rel=2e-3)


@pytest.mark.parametrize(
    ("crs", "place", "shape"),
    [
        ("EPSG:4326", Affine(2, 0, -180, 0, -2, 90), (90, 180)),
        ("EPSG:4326", Affine(2, 0, -1, 0, -2, 91), (91, 180)),  # as weather models have it
    ],
)
def test_a_map_of_the_whole_earth(tmp_path, crs, place, shape):
    labels = np.ones(shape, np.int32)
    scene = write_map(tmp_path / "a.tif", labels, place, crs)
    (feature,) = features(scene)
    for area in (tables(scene, labels).classes["area"][1], feature["properties"]["area_m2"]):
        assert area == pytest.approx(5.10065622e14, rel=1e-3)


def by_points(place):
    corners = [(row, column) for row in (0, 96) for column in (0, 64)]
    places = [place @ corner[::-1] for corner in corners]
    pairs = zip(corners, places, strict=True)
    return {"gcps": [GroundControlPoint(*at, (x + 180) % 360 - 180, y) for at, (x, y) in pairs]}


def by_rpcs(place):
    def term(at, value=1.0):
        return [value * (index == at) for index in range(20)]

    (x, y), side = place @ (32, 48), place.a
    rows, columns = (term(0), term(2, -1), 47.5, 48), (term(0), term(1), 31.5, 32)
    return {"rpcs": RPC(0, 100, y, 48 * side, *rows, x, 32 * side, *columns)}


@pytest.mark.parametrize(("way", "longitude"), [(by_points, 15), (by_points, 180), (by_rpcs, 15)])
def test_control_points_and_rpcs_place_a_scene(tmp_path, way, longitude):
    place = centred(longitude, 45, 1e-4)
    crs = "EPSG:4326" if way is by_points else None
    source = Scene(write_map(tmp_path / "a.tif", LABELS, None, crs, **way(place)))
    with geotiff.writing(scene := tmp_path / "labels.tif", source) as add:
        add(Window.whole(LABELS.shape), LABELS)
    objects, found, true = tables(scene).objects, features(scene), true_areas(4326, place)
    np.testing.assert_allclose(objects["area"], true, 1e-3)
    np.testing.assert_allclose([one["properties"]["area_m2"] for one in found], true, 1e-3)
    assert np.prod(source.pixel_size[:2]) == pytest.approx(true[2] / 100, rel=1e-3)
    centre = place @ (10, 90)
    np.testing.assert_allclose([objects["map_x"][2], objects["map_y"][2]], centre, 0, 1e-7)
    np.testing.assert_allclose(shape(found[2]["geometry"]).centroid.coords[0], centre, 0, 1e-7)


def test_space_around_the_globe_has_no_area(tmp_path):
    labels, crs = np.ones((200, 200), np.int32), "+proj=ortho +lat_0=0 +lon_0=0 +ellps=WGS84"
    labels[np.hypot(*(np.indices(labels.shape) - 99.5)) > 60] = 0
    scene = write_map(tmp_path / "a.tif", labels, Affine(7e4, 0, -7e6, 0, -7e4, 7e6), crs)
    sea, land = tables(scene, labels).classes["area"]
    assert land == pytest.approx(features(scene)[0]["properties"]["area_m2"], rel=1e-3)
    assert 0.4 < (sea + land) / 5.1e14 < 0.5


def test_a_scene_that_lies_nowhere_has_no_area(tmp_path):
    scene = write_map(tmp_path / "a.tif", LABELS, MAPS["UTM"][1], "EPSG:4326")
    assert tables(scene).objects["unit"][0] == "px"
    with pytest.raises(InputError, match="lie nowhere in its CRS"):
        features(scene)


def test_control_points_on_one_line_give_no_place(tmp_path):
    points = [GroundControlPoint(step, step, 15 + step / 1e4, 45) for step in (0, 20, 40)]
    scene = write_map(tmp_path / "a.tif", LABELS, None, "EPSG:4326", gcps=points)
    with pytest.raises(InputError, match="control points or RPCs do not place it"):
        tables(scene)
    with pytest.raises(InputError, match="Georeference it again"):
        features(scene)


def test_a_given_size_wins_and_places_keep_their_digits(tmp_path):
    scene = write_map(tmp_path / "a.tif", LABELS, centred(120, 60, 1e-6), "EPSG:4326")
    size = parse_pixel_size("2m")._replace(ground=pixel_size_of(scene).ground)
    objects = tables(scene, size=size).objects
    assert (
        objects["area"].tolist() == (4 * measure(LABELS, ["background", "a"])[1]["area"]).tolist()
    )
    assert b"119.999978,59.999958" in as_csv([objects])
