"""The exported file beside `predict`. The backbones' and heads' suites test each network."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest

from jcseg_jax import Segmenter
from jcseg_jax.cli import main
from jcseg_jax.data.demo import scene
from jcseg_jax.data.image_reading import ImageReading
from jcseg_jax.data.images import render
from jcseg_jax.data.rasters.curves import curves_of
from jcseg_jax.data.rasters.raster import Raster
from jcseg_jax.export.onnx.assembly import onnx_model
from jcseg_jax.export.onnx.graph import Graph
from jcseg_jax.export.onnx.rendering import known_pixels, value_type
from jcseg_jax.export.onnx.resizing import canvas_of
from jcseg_jax.export.onnx.tiling import grid_scores
from jcseg_jax.features import tiles
from jcseg_jax.features.tiles import Resolution
from jcseg_jax.model.blending import blend
from tests.export.graphs import session_of
from tests.helpers import ROOT, save
from tests.manual import blocks, follow

SAVED = ROOT / "tests" / "saved"
CURVES = curves_of(
    np.random.default_rng(0).gamma(2, 500, (999, 6)).round() * [1, 1, 0, 1, 1, 1] + 500
)
DEEP = {"intensity_range": (100, 3000), "value_type": "uint16"}
SIZES = [(1, 1), (5, 300), (97, 61), (200, 333), (640, 901)]


def blended_canvases(reading, resolution, depth):
    """The whole graph, with each second pixel of a tile's canvas for its scores."""
    graph = Graph()
    image = graph.value(value_type(reading), "image")

    def score(spans, *_):
        canvas = canvas_of(image, reading, spans).op("Transpose", perm=(2, 0, 1))
        return canvas.op("Slice", [0, 0], [9999, 9999], [1, 2], [2, 2])

    result = grid_scores(image, resolution, depth, score)
    return session_of(graph.model({image: [None] * 3}, {result: [None] * 3}))


@pytest.mark.parametrize(
    ("reading", "bands", "resolution"),
    [
        ({}, 3, Resolution(size=96)),
        ({}, 1, Resolution(scale=1.5, tile=(128, 160))),
        ({}, 4, Resolution(scale=0.11, tile=(64, 64))),
        ({}, 3, Resolution(size=900, tile=(512, 640))),
        ({"band_count": 2, **DEEP}, 2, Resolution(scale=0.7, tile=(128, 128))),
        ({"band_count": 6, "bands": (5, 1, 2), "curves": CURVES, **DEEP}, 6, Resolution(size=64)),
        ({"band_count": 6, "curves": CURVES, "value_type": "float32"}, 6, Resolution(size=128)),
    ],
)
def test_rendering_resizing_tiling_and_blending_are_those_of_predict(reading, bands, resolution):
    reading, random = ImageReading(**reading), np.random.default_rng(0)
    session, kind = (
        blended_canvases(reading, resolution, 3 + len(reading.curves)),
        value_type(reading),
    )
    for size in SIZES:
        # Pillow's versions differ in which axis comes first, which matters where they clip.
        span = (80, 180) if kind == np.uint8 else (1000, 2100)
        values = random.integers(*span, (*size, bands)).astype(kind)
        image = render(Raster(values), "", reading)
        scored = [(one, tiles.canvas_of(image, one)[::2, ::2]) for one in resolution.tiles(size)]
        expected = np.concatenate([*blend(scored)]).transpose(2, 0, 1)
        gaps = np.abs(session.run(None, {"image": values})[0] - expected)
        # Pillow rounds its weights, and its means of blocks.
        assert gaps[:3].max() < 2.01 and gaps[:3].mean() < 0.5 and gaps[3:].max(initial=0) < 1e-4


@pytest.mark.parametrize("is_blank", [False, True])
@pytest.mark.parametrize("sparse", [(), (5,), None])
def test_zeros_in_every_band_and_gaps_in_one_have_no_data_as_in_predict(is_blank, sparse):
    facts = {"zeros_are_blank": is_blank, "sparse_bands": sparse}
    reading, graph = ImageReading(band_count=6, no_data=9, **facts, **DEEP), Graph()
    image = graph.value(value_type(reading), "image")
    session = session_of(graph.model({image: [None] * 3}, {known_pixels(image, reading): [1, 5]}))
    pixels = [0] * 6, [0] * 5 + [1], [9] * 6, [9] + [1] * 5, [1] * 5 + [9]
    values, missing = np.uint16([pixels]), [is_blank, False, True, sparse is not None, sparse == ()]
    assert (session.run(None, {"image": values})[0] == 0).tolist() == [missing]
    assert render(Raster(values), "", reading).missing.tolist() == [missing]


def test_an_undeclared_filler_in_one_band_has_no_data_as_in_predict():
    curves = ((0, 50, 60000), *[(100, 200, 300)] * 5)
    facts = DEEP | {"curves": curves, "zeros_are_blank": True}
    reading, graph = ImageReading(band_count=6, **facts), Graph()
    image = graph.value(value_type(reading), "image")
    session = session_of(graph.model({image: [None] * 3}, {known_pixels(image, reading): [1, 4]}))
    pixels = [[filler, *[200] * 5][::step] for step in (1, -1) for filler in (0, 65535)]
    values, missing = np.uint16([pixels]), [[False, False, True, True]]
    assert (session.run(None, {"image": values})[0] == 0).tolist() == missing
    assert render(Raster(values), "", reading).missing.tolist() == missing


@pytest.mark.slow
@pytest.mark.parametrize("version", [3, 4, 5, 6])
def test_models_of_earlier_releases_are_exported(version):
    folder = SAVED / f"version_{version}"
    model = Segmenter.load(folder).without_regions().given(sides=None)
    session = session_of(onnx_model(model, "class_accuracy"))
    image = np.load(folder / "predictions.npz")["images"][0].astype(
        value_type(model.inputs.reading)
    )
    for own in (image, image[:61], np.tile(image, (3, 1, 1))[:301, :127]):
        labels, chances = session.run(None, {"image": own})
        assert np.mean(labels == model.predict(own, "class_accuracy")) >= 0.995
        assert np.abs(chances - model.predict_proba(own, "class_accuracy")).mean() < 1e-3
    if image.dtype.kind == "f":
        image[3, 4] = np.nan
        labels, chances = session.run(None, {"image": image})
        assert np.argwhere(labels < 0).tolist() == [[3, 4]] and np.isfinite(chances).all()


@pytest.mark.slow
def test_the_manual(fused, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (image, _), model = scene(1, 0), fused[2]
    shutil.copytree(fused[1], "streets/run"), save(tmp_path / "photo.png", image[:101])
    names, said = follow("ship.md", tmp_path), capsys.readouterr().out
    assert "a calibration of its own" in said and "test images" in said and "mean IoU from" in said
    alone, proto = model.without_regions(), onnx.load("streets.onnx")
    assert not np.array_equal(alone.calibrations["platt"].b, model.calibrations["platt"].b)
    assert np.mean(names["labels"] == alone.predict(image[:101])) >= 0.995
    assert names["classes"] == model.classes
    assert (proto.ir_version, [own.version for own in proto.opset_import]) == (8, [17])
    with pytest.raises(Exception, match="must_have_from_1_to_36000000_pixels"):
        names["session"].run(None, {"image": np.zeros((6001, 6000, 1), np.uint8)})

    if not (packages := Path(sys.prefix, "node/node_modules")).exists():
        pytest.skip("`make test-slow` installs onnxruntime-web")
    (tmp_path / "node_modules").symlink_to(packages)
    save(tmp_path / "manual.mjs", dict(blocks("ship.md"))["js"])
    rgba = np.dstack([image, image[..., 0]])[:101]
    given = json.dumps({"data": rgba.ravel().tolist(), "height": 101, "width": 128})
    program = f'import {{ label }} from "./manual.mjs"; console.log((await label({given})).join());'
    printed = subprocess.check_output(["node", save(tmp_path / "run.mjs", program)], text=True)
    assert np.mean(np.array(printed.split(","), int) == names["labels"].ravel()) >= 0.995


@pytest.mark.slow
def test_int8_is_smaller_and_says_what_it_loses(fused, tmp_path, capsys):
    fused[2].save(tmp_path)
    command = ["export", str(tmp_path), "--out", str(path := tmp_path / "a.onnx"), "--int8"]
    assert main(command) == 0 and path.stat().st_size < 5e6
    lost = capsys.readouterr().out.split("Int8 changes ")[1]
    assert 0 < float(lost.split("%")[0]) < 10 and "generated images" in lost


def test_what_cannot_be_exported_is_refused(tmp_path, capsys):
    mine = save(tmp_path / "mine.onnx", "mine")
    for version, out, more, message in (
        (1, tmp_path / "a.onnx", [], "`model: regions`"),
        (5, mine, [], "--overwrite"),
        (5, tmp_path, [], "is a folder"),
        (5, tmp_path / "a.onnx", ["--calibration", "jiont"], "joint"),
        (5, tmp_path / "a.onnx", ["--check", str(mine)], "cannot be read"),
    ):
        assert main(["export", str(SAVED / f"version_{version}"), "--out", str(out), *more]) == 2
        assert message in capsys.readouterr().err
    assert [*tmp_path.iterdir()] == [mine] and mine.read_text() == "mine"
