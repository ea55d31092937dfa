"""What shows the same stays on one side, and a test split may not repeat the training split."""

import numpy as np
import pytest
from rasterio import Affine
from rasterio.warp import reproject

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data import survey as surveying
from jcseg_jax.data.dataset import SplitRecord
from jcseg_jax.data.fingerprints import Fingerprints
from jcseg_jax.data.loading import load_dataset
from jcseg_jax.data.repeats import fingerprints_of, unseen
from jcseg_jax.data.survey import survey
from tests.data.test_copies import PHOTO, resaved, road
from tests.helpers import save
from tests.rasters.scenes import CRS, PLACE, geo, square, write_map, write_shapes

DATA = {"classes": ["a", "b"], "train": {"images": "train", "labels": "train_masks"}}
WITH_TEST = DATA | {"test": {"images": "test", "labels": "test_masks"}}


def write(root, images, split="train"):
    for name, image in images.items():
        save(root / split / f"{name}.png", image)
        mask = np.indices(image.shape[:2]).sum(axis=0) % 2
        save(root / f"{split}_masks/{name}.png", mask.astype(np.uint8))


def cut(root, seed=0, earlier=None):
    return load_dataset(DataSettings(root=root, **DATA), root, seed, earlier).record


def scored(root, data):
    """How many pixels of each test image count."""
    dataset = load_dataset(DataSettings(root=root, **data), root, 0)
    splits = survey(dataset)
    kept = unseen(dataset, splits["test"], fingerprints_of(splits["train"]))
    return {one.example.name: np.sum(one.labels() >= 0) for one in kept}


@pytest.mark.parametrize("seed", range(3))
def test_copies_and_frames_stay_on_one_side(tmp_path, seed):
    write(tmp_path, {f"{at}-a": road(at) for at in range(8)})
    write(tmp_path, {f"{at}-b": resaved(road(at), (80, 80)) for at in range(8)})
    for clip, top in enumerate((0, 80, 160)):
        frames = {f"c{clip}-{at}": PHOTO[top:, 16 * at :][:80, :80] for at in range(4)}
        write(tmp_path, {name: resaved(frame) for name, frame in frames.items()})
    record = cut(tmp_path, seed)
    trained, tested = ({name.split("-")[0] for name in own} for own in (record.train, record.test))
    assert trained.isdisjoint(tested) and len(trained | tested) == 11 and 0 < len(tested) < 6


@pytest.mark.parametrize("depth", [np.uint8, np.uint16])
def test_the_cut_spares_the_survey_its_reading_and_changes_nothing(tmp_path, monkeypatch, depth):
    write(
        tmp_path,
        {at: road(at)[..., 0] * depth(1 if depth == np.uint8 else at + 1) for at in range(5)},
    )
    read, fingerprint_of = [], surveying.fingerprint_of
    monkeypatch.setattr(
        surveying, "fingerprint_of", lambda rgb: read.append(rgb) or fingerprint_of(rgb)
    )
    dataset = load_dataset(DataSettings(root=tmp_path, insist=True, **DATA), tmp_path, 0)
    splits = survey(dataset)
    assert len(read) == (5 if depth == np.uint8 else 10)
    for checked in splits["train"] + splits["test"]:
        assert checked.fingerprint == fingerprint_of(checked.example.read_image())


def test_a_record_that_parts_copies_is_mended(tmp_path):
    write(tmp_path, {"a": road(0), "b": road(0), "c": road(1), "d": road(2), "e": road(3)})
    sides = {"train": ["a", "d", "e"], "test": ["b", "c"]}
    earlier = SplitRecord(format_version=1, seed=0, holdout=0.2, validation_fold=None, **sides)
    assert cut(tmp_path, earlier=earlier).test == ["c"]


def test_a_lone_sequence_gives_a_run_of_frames_unless_nothing_moves(tmp_path):
    write(tmp_path, {at: resaved(PHOTO[:80, 12 * at :][:, :80]) for at in range(15)})
    tested = sorted(map(int, cut(tmp_path).test))
    assert tested == list(range(tested[0], tested[0] + 3))
    write(tmp_path, dict.fromkeys(range(15), road(0)))
    assert not scored(tmp_path, DATA)


@pytest.mark.parametrize("change", [np.copy, resaved])
def test_a_test_split_that_repeats_training_images_is_refused(tmp_path, check, change):
    empty = np.zeros_like(road(0))
    write(tmp_path, {at: road(at) for at in range(4)} | {"empty": empty})
    write(tmp_path, {at: road(10 + at) for at in range(4)} | {"empty": empty}, "test")
    check(WITH_TEST)
    assert check.splits["test"]["images"] == 5
    write(tmp_path, {"renamed": change(road(2))}, "test")
    assert "test nothing (1 of 6)" in (said := check(WITH_TEST)) and "renamed.png" in said
    assert len(scored(tmp_path, WITH_TEST | {"score_repeats": True})) == 6


def test_a_few_repeats_and_overlaps_are_left_out_of_the_figures(tmp_path, check):
    write(tmp_path, {"a": road(0), "left": PHOTO[:100, :100]})
    tested = {"new": road(1), "shifted": resaved(np.roll(road(0), 3, 1))}
    write(tmp_path, tested | {"right": PHOTO[:100, 70:170]}, "test")
    check(WITH_TEST)
    assert scored(tmp_path, WITH_TEST) == {"new.png": 96 * 96, "right.png": 100 * 67}
    assert "shifted.png" in check.err and "left out of the figures" in check.err


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:rasterio")
@pytest.mark.parametrize(
    ("crs", "placing"),
    [(CRS, {"dst_resolution": 3}), ("EPSG:4326", {}), ("ESRI:54008", {}), ("EPSG:32636", {})],
)
def test_learned_ground_is_known_in_any_crs_and_pixel_size_but_not_on_another_day(
    tmp_path, crs, placing
):
    learned = [(square(50, 50), "a"), (square(90, 50), "b")]
    write_shapes(tmp_path / "labels.geojson", learned)
    write_shapes(tmp_path / "more.geojson", [*learned, (square(70, 90), "b")])
    write_map(tmp_path / "scene.tif", PHOTO[:160, :160])
    saved = Fingerprints.restored(fingerprints_of(geo(tmp_path)[1]["train"]).arrays())
    shares = []
    for day in PHOTO[:160, :160], PHOTO[-160:, -160:]:
        source = {"src_transform": PLACE @ Affine.translation(40, 40), "src_crs": CRS}
        clip = np.moveaxis(day[40:120, 40:150], 2, 0)
        bands, transform = reproject(clip, **source, dst_crs=crs, **placing)
        write_map(tmp_path / "warped.tif", np.moveaxis(bands, 0, 2), transform, crs, nodata=0)
        dataset, splits = geo(tmp_path, "warped.tif", "more.geojson")
        kept = unseen(dataset, splits["train"], saved)
        shares.append(sum(one.pixels for one in kept) / sum(one.pixels for one in splits["train"]))
    np.testing.assert_allclose(shares, [[0, 0.5], [1, 1]], atol=0.05)
