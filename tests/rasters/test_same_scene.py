"""A scene gets the same labels however it is stored, from training to the exported file."""

import numpy as np
import pytest
import rasterio

from jcseg_jax import InputError, Segmenter, fit
from jcseg_jax.cli import main
from jcseg_jax.export.onnx.assembly import onnx_model
from tests.export.graphs import session_of
from tests.rasters.scenes import NAMES, PLACE, QUICK, TRUTH, geo, read_map, reflectances, write_map

VALUES = reflectances(TRUTH)


def write_scene(path, values=VALUES, names=NAMES, times=1, scale=1, **profile):
    values = values.repeat(times, 0).repeat(times, 1)
    write_map(path, values, PLACE @ rasterio.Affine.scale(1 / times), **profile)
    with rasterio.open(path, "r+") as file:
        file.descriptions, file.scales = names, [scale] * len(names)
    return path


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder, strokes = tmp_path_factory.mktemp("scene"), np.full(TRUTH.shape, 255, np.uint8)
    strokes[16::32] = TRUTH[16::32]
    files = write_scene(folder / "a.tif", nodata=30000), write_map(folder / "b.tif", strokes)
    fit(*files, classes=["field", "wood"], void=[255], **QUICK).save(folder)
    model = Segmenter.load(folder)
    return folder, model, model.predict(files[0])


@pytest.mark.slow
@pytest.mark.parametrize("large", [False, True])
def test_order_units_and_pixel_size_do_not_change_the_map(trained, tmp_path, monkeypatch, large):
    folder, _, labels = trained
    if large:
        monkeypatch.setattr("jcseg_jax.model.inputs.LARGE_MAP", 1000)
    values = np.float32(VALUES[..., ::-1] / 1e4)
    other = write_scene(tmp_path / "in/a.tif", values, NAMES[::-1], times=3, scale=1e4)
    shares = write_scene(tmp_path / "in/b.tif", values, NAMES[::-1])
    command = ["predict", str(folder), "--out", str(tmp_path / "out")]
    assert main([*command, str(other)]) == 0 and np.mean(labels == TRUTH) > 0.9
    assert np.mean(read_map(tmp_path / "out/a.tif")[1::3, 1::3] == labels) > 0.99
    assert main([*command, str(shares)]) != 0 and not (tmp_path / "out/b.tif").exists()
    assert main([*command, str(shares), "--insist"]) == 0


@pytest.mark.slow
def test_a_given_pixel_size_decides_the_resampling_without_tables(trained, tmp_path):
    folder, _, labels = trained
    # It claims the trained size for pixels of a third of it.
    wrong = write_scene(tmp_path / "wrong.tif", VALUES.repeat(3, 0).repeat(3, 1))
    right = write_scene(tmp_path / "right.tif", times=3)

    def predict(scene, *options):
        return main(["predict", str(folder), str(scene), "--out", str(tmp_path / "out"), *options])

    assert predict(wrong, "--pixel-size", "10") == 2
    assert predict(wrong, "--pixel-size", f"{PLACE.a / 3}m") == 0
    found = read_map(tmp_path / "out/wrong.tif")
    assert np.mean(found[1::3, 1::3] == labels) > 0.99 and not any(tmp_path.glob("out/*.csv"))
    assert predict(wrong) == 0 and np.mean(read_map(tmp_path / "out/wrong.tif") == found) < 0.999
    # A bare number scales the tables, and the file's own size still decides.
    command = ["predict", str(folder), str(right), "--out", str(tmp_path / "measured")]
    assert main([*command, "--measure", "--pixel-size", "2"]) == 0
    assert np.mean(read_map(tmp_path / "measured/right.tif") == found) > 0.9995


@pytest.mark.slow
def test_the_exported_file_knows_no_data_and_fills_it_as_predict_does(trained):
    _, model, _ = trained
    session, values = session_of(onnx_model(model, "joint")), VALUES.copy()
    values[:40], values[:, 100:], values[70:75, 30:50] = 30000, -9999, 30000
    labels, chances = session.run(None, {"image": values})
    np.testing.assert_array_equal(labels < 0, np.isin(values[..., 0], [30000, -9999]))
    assert np.mean(labels == model.predict(values)) > 0.995
    assert np.abs(chances - model.predict_proba(values)).mean() < 2e-3
    assert (session.run(None, {"image": values[:40]})[0] == -1).all()


def test_a_training_scene_in_other_units_is_a_problem(tmp_path):
    for name, values in (("a", VALUES), ("b", np.float32(VALUES / 1e4))):
        write_scene(tmp_path / f"scenes/{name}.tif", values)
    write_map(tmp_path / "labels.tif", TRUTH.astype(np.uint8))
    data = {"images": "scenes", "labels": "labels.tif", "classes": ["field", "wood"]}
    with pytest.raises(InputError, match=r"b\.tif.*Convert it to their units"):
        geo(tmp_path, **data)
    assert len(geo(tmp_path, **data, insist=True)[1]["train"]) == 2


def test_training_scenes_are_seen_at_one_pixel_size(tmp_path):
    for name, times in (("a", 1), ("b", 1), ("c", 2)):
        write_scene(tmp_path / f"scenes/{name}.tif", reflectances(TRUTH, ord(name)), times=times)
    write_map(tmp_path / "labels.tif", TRUTH.astype(np.uint8))
    _, checked = geo(tmp_path, "scenes", "labels.tif", classes=["field", "wood"])
    assert [one.extent for one in checked["train"]] == [TRUTH.shape] * 3
