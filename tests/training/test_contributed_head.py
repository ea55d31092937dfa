"""A head that is written as docs/extending.md says is trained, saved and loaded."""

from dataclasses import dataclass

import jax
import numpy as np
import pytest

from benchmarks.scribbles import scribbled
from jcseg_jax import InputError, Segmenter, fit, train_model
from jcseg_jax.data.demo import CLASSES, scene
from jcseg_jax.heads.head import NEVER, Head
from jcseg_jax.heads.registry import HEADS
from tests.helpers import SMALL_FEATURES, save

IMAGES, MASKS = zip(*(scene(0, index) for index in range(8)), strict=True)
SETTINGS = {"features": SMALL_FEATURES, "model": "pixels", "pixels": {"head": "nearest"}}


@dataclass(frozen=True, eq=False)
class NearestColour(Head):
    kind = "nearest"
    colours: np.ndarray
    moments: np.ndarray
    learned: np.ndarray

    @classmethod
    def fit(cls, data, start=None):
        FITS.append(({tile.image for tile in data.tiles}, start))
        labels = np.ravel([tile.grid_labels() for tile in data.tiles])
        bands = np.float32([tile.maps().bands[:-1, :-1] for tile in data.tiles]).reshape(-1, 3)
        members = labels == np.arange(len(data.pixels))[:, None]
        colours = members @ bands / members.sum(axis=1, keepdims=True).clip(1)
        return cls(np.float32(colours), data.moments, members.any(axis=1))

    def scores(self, maps, heights):
        return np.asarray(self.traced(maps, heights))

    def traced(self, maps, heights):
        distances = ((maps.bands[:-1, :-1, None] - self.colours[None, None]) ** 2).sum(axis=3)
        return jax.nn.log_softmax(NEVER * ~self.learned[None, None] - 100 * distances)

    def saved(self):
        return {}, vars(self)

    @classmethod
    def restored(cls, facts, arrays):
        return cls(arrays["colours"], arrays["moments"], arrays["learned"])


FITS = []


@pytest.fixture
def listed(monkeypatch):
    monkeypatch.setitem(HEADS, NearestColour.kind, NearestColour)
    FITS.clear()


def test_it_learns_masks_without_the_validation_images_and_then_with_them(listed, tmp_path):
    fit(IMAGES, MASKS, CLASSES, **SETTINGS).save(tmp_path)
    (early, first_start), (final, second_start) = FITS
    assert early < final == set(range(8))
    assert first_start is None and isinstance(second_start, NearestColour)
    model = Segmenter.load(tmp_path)
    assert isinstance(model.scorer.head, NearestColour)
    assert np.mean(model.predict(scene(1, 0)[0]) == scene(1, 0)[1]) > 0.7


def test_it_learns_strokes(listed):
    model = fit(IMAGES[:2], [scribbled(mask, 0) for mask in MASKS[:2]], CLASSES, **SETTINGS)
    assert isinstance(model.scorer.head, NearestColour) and len(FITS) == 1
    assert np.mean(model.predict(IMAGES[0]) == MASKS[0]) > 0.7


def test_it_goes_through_a_whole_run_and_is_missed_elsewhere(listed, tmp_path, monkeypatch):
    for index in range(3):
        save(tmp_path / f"images/{index}.png", IMAGES[index])
        save(tmp_path / f"masks/{index}.png", MASKS[index].clip(0, 1).astype("u1"))
    data = {
        "root": tmp_path,
        "train": {"images": "images", "labels": "masks"},
        "classes": ["a", "b"],
    }
    train_model(SETTINGS | {"data": data, "output": tmp_path / "run"})
    assert "nearest" in (tmp_path / "run/report.html").read_text("utf-8")
    monkeypatch.delitem(HEADS, "nearest")
    with pytest.raises(InputError, match="its head, 'nearest', is not in this installation"):
        Segmenter.load(tmp_path / "run")


def test_a_head_that_is_not_listed_is_refused():
    with pytest.raises(InputError, match=r"pixels\.head: there is no head 'liner'.*linear"):
        fit(IMAGES[:2], MASKS[:2], CLASSES, **SETTINGS | {"pixels": {"head": "liner"}})
