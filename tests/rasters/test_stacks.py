import csv

import av
import numpy as np
import pytest
import tifffile
import yaml

from jcseg_jax import InputError, Segmenter, fit
from jcseg_jax.cli import main
from jcseg_jax.data.rasters.decoding import PictureFile
from jcseg_jax.data.rasters.stacks import slices_of
from tests.helpers import save
from tests.paint.client import Client, as_training_reads, brush
from tests.rasters.scenes import QUICK, loaded, patches

TRUTH = np.array([patches(seed) for seed in range(6)], np.uint8)
GREY = (60 + 120 * TRUTH + np.random.default_rng(0).integers(0, 30, TRUTH.shape)).astype(np.uint8)
STROKES = np.zeros_like(TRUTH)
STROKES[[1, 4], 16::32] = 1 + TRUTH[[1, 4], 16::32]
IMAGEJ = {"imagej": True, "resolution": (4, 4)}


def write(path, values, axes="ZYX", metadata=None, **options):
    path.parent.mkdir(exist_ok=True)
    metadata = {"axes": axes} | (metadata or {})
    tifffile.imwrite(path, values, photometric="minisblack", metadata=metadata, **options)
    return path


def film(path, frames):
    with av.open(path, "w") as container:
        stream = container.add_stream("mpeg4", 10, width=128, height=128, bit_rate=4_000_000)
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "gray")))
        container.mux(stream.encode())
    return path


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stack")
    files = write(folder / "a.tif", GREY, **IMAGEJ), write(folder / "b.tif", STROKES, **IMAGEJ)
    fit(*files, ["dark", "bright"], void=0, **QUICK).save(folder)
    return folder


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize(
    ("axes", "kind"), [("TZCYX", "imagej"), ("ZYX", "imagej"), ("CTZYX", "ome"), ("TCYX", "plain")]
)
def test_each_slice_is_read_with_its_channels(tmp_path, axes, kind, compression):
    sizes = {"T": 2, "Z": 5, "C": 3, "Y": 20, "X": 30}
    values = np.random.default_rng(0).integers(0, 4096, [*map(sizes.get, axes)], np.uint16)
    options = {"imagej": kind == "imagej", "ome": kind == "ome", "compression": compression}
    path = write(tmp_path / "a.tif", values, axes, **options)
    last = np.moveaxis(values, axes.index("C"), -1) if "C" in axes else values[..., None]
    read = [PictureFile(one).decode().values for one in slices_of(path)]
    np.testing.assert_array_equal(read, last.reshape(-1, *last.shape[-3:]))


def test_init_pairs_a_stack_with_its_painted_slices(tmp_path):
    write(tmp_path / "cells.tif", GREY), write(tmp_path / "labels.tif", STROKES)
    assert main(["init", str(tmp_path)]) == 0
    data = yaml.safe_load((tmp_path / "jcseg.yaml").read_text())["data"]
    checked = loaded(tmp_path, **data, holdout=0)[1]["train"]
    assert [one.example.name[-14:] for one in checked] == ["slice 0002.tif", "slice 0005.tif"]
    np.testing.assert_array_equal([one.labels() + 1 for one in checked], STROKES[[1, 4]])
    write(tmp_path / "labels.tif", STROKES[:5])
    with pytest.raises(InputError, match=r"stack of 6 .* has 5"):
        loaded(tmp_path, **data)


def test_a_run_of_slices_is_held_out(tmp_path):
    for name, values in {"images": GREY, "masks": TRUTH}.items():
        write(tmp_path / name / "a.tif", np.tile(values, (5, 1, 1)))
    data = {"classes": ["a", "b"], "train": {"images": "images", "labels": "masks"}}
    tested = [one.example.part.slice for one in loaded(tmp_path, **data)[1]["test"]]
    assert tested == list(range(tested[0], tested[0] + 6))


@pytest.mark.parametrize(
    "options",
    [
        IMAGEJ | {"metadata": {"spacing": 2.5, "unit": "um", "finterval": 3}},
        {"ome": True, "metadata": {"PhysicalSizeX": 0.25, "PhysicalSizeZ": 2.5}},
    ],
)
def test_a_stack_comes_back_with_its_axes_and_pixel_size(run, tmp_path, options):
    path = write(tmp_path / "a.tif", GREY.reshape(2, 3, 128, 128), "TZYX", **options)
    assert main(["predict", str(run), str(path), "--out", str(tmp_path / "o"), "--confidence"]) == 0
    for name in ("confidence/a.tif", "a.tif"):
        with tifffile.TiffFile(tmp_path / "o" / name) as ours, tifffile.TiffFile(path) as theirs:
            assert (ours.series[0].axes, ours.series[0].kind) == ("TZYX", theirs.series[0].kind)
            assert ours.pages[0].resolution == theirs.pages[0].resolution
            facts = ours.imagej_metadata or tifffile.xml2dict(ours.ome_metadata)["OME"]["Image"]
            assert options["metadata"].items() <= facts.get("Pixels", facts).items()
            labels = ours.asarray()
    assert np.mean(labels.reshape(TRUTH.shape) == TRUTH) > 0.95
    np.testing.assert_array_equal(Segmenter.load(run).predict(path), labels)


def test_each_ome_position_is_measured_with_its_pixel_size(run, tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.tif", ome=True) as file:
        for side in (0.5, 0.25):
            file.write(GREY[0], metadata={"PhysicalSizeX": side, "PhysicalSizeY": side})
    out = tmp_path / "o"
    assert main(["predict", str(run), str(path), "--out", str(out), "--measure"]) == 0
    rows = csv.DictReader((out / "objects.csv").read_text("utf-8-sig").splitlines())
    areas = {round(float(row["area"]) / int(row["pixels"]), 4) for row in rows}
    assert areas == {0.25, 0.0625}


def test_an_array_with_ambiguous_axes_must_name_them(run):
    model = Segmenter.load(run)
    with pytest.raises(InputError, match="axes='ZYX'"):
        model.predict(GREY)
    with pytest.raises(InputError, match="does not fit"):
        model.predict(GREY, axes="TZYX")
    labels = model.predict(np.moveaxis(GREY, 0, 2), axes="YXZ")
    np.testing.assert_array_equal(labels, model.predict(GREY, axes="ZYX"))
    labels = model.predict(np.moveaxis(GREY, 0, 2), axes="YXT")
    np.testing.assert_array_equal(labels, [model.predict(one) for one in GREY])
    assert model.predict_proba(GREY[:2], axes="TYX").shape == (2, 128, 128, 2)


@pytest.mark.parametrize("name", ["a.mp4", "a.avi", "a.mkv"])
def test_a_videos_frames_are_read_in_any_order(tmp_path, name):
    frames = np.tile(GREY, (5, 1, 1))
    paths = slices_of(film(tmp_path / name, frames))
    assert len(paths) == 30
    for index in (29, 0, 13, 12):
        assert (
            np.abs(PictureFile(paths[index]).decode().values[..., 1] - 1.0 * frames[index]).mean()
            < 6
        )


def test_a_video_gives_masks_and_an_overlay_video(run, tmp_path):
    film(tmp_path / "a.mp4", GREY)
    assert main(["predict", str(run), str(tmp_path), "--out", str(tmp_path / "o")]) == 0
    assert np.mean(tifffile.imread(tmp_path / "o" / "a.tif") == TRUTH) > 0.9
    with av.open(tmp_path / "o" / "overlays" / "a.mp4") as container:
        assert container.streams.video[0].average_rate == 10
        assert len([*container.decode(video=0)]) == 6


def test_a_playlist_under_a_videos_name_is_not_followed(tmp_path, server):
    text = f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{server.url}a.ts\n#EXT-X-ENDLIST\n"
    with pytest.raises(InputError, match="cannot be read as a video"):
        slices_of(save(tmp_path / "a.mp4", text))
    assert not server.requests


def test_the_painter_shows_each_slice_and_training_reads_what_is_painted(tmp_path):
    write(tmp_path / "cells.tif", GREY), write(tmp_path / "labels.tif", STROKES)
    client = Client.on(tmp_path)
    try:
        assert client.call("open")["titles"] == [f"cells.tif/slice {n:04}.tif" for n in range(1, 7)]
        mask = client.edit(2, brush(1, [(9, 9)]))
        assert client.until(lambda state: not state["importing"])["labelled"] == [1, 2, 4]
    finally:
        client.painter.close()
    read = as_training_reads(client.root)[1]["train"]
    np.testing.assert_array_equal(
        [own + 1 for own in read.values()], [STROKES[1], mask, STROKES[4]]
    )
