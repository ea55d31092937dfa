import numpy as np
import pytest

from jcseg_jax.data.masks.runs import Runs
from jcseg_jax.data.rasters.window import Window
from jcseg_jax.data.shapes.spans import Spans, brushed

SEEDS = pytest.mark.parametrize("seed", range(20))


def blocks(random, shape=None):
    shape = shape or tuple(random.integers(1, 30, 2).tolist())
    labels = random.integers(-1, 3, shape).repeat(3, 0).repeat(4, 1)[: shape[0], : shape[1]]
    return np.where(random.random(shape) < 0.05, 3, labels)


@SEEDS
def test_changes_agree_with_those_of_an_array(seed):
    random = np.random.default_rng(seed)
    labels = blocks(random)
    runs, other = Runs.of(labels), blocks(random, labels.shape)
    assert runs.equals(Runs.of_bands(np.array_split(labels, min(3, len(labels))), labels.shape))
    assert runs.classes == set(labels.flat) - {-1}
    assert runs.over(Runs.of(other)).equals(Runs.of(np.where(labels < 0, other, labels)))
    assert runs.mapped([1, 1, -1, 0]).equals(Runs.of(np.array([1, 1, -1, 0, -1])[labels]))
    spans = Spans(*np.sort(random.integers(0, labels.size + 1, (2, 5)), axis=0))
    for start, end in zip(*spans, strict=True):
        labels.flat[start:end] = 2
    np.testing.assert_array_equal(runs.painted(spans, 2).labels(), labels)
    assert runs.painted(spans, 2).equals(Runs.of(labels))


@SEEDS
def test_a_window_has_the_centres_labels_or_else_one_of_the_cell(seed):
    random = np.random.default_rng(seed)
    labels, step = blocks(random), int(random.integers(1, 5))
    top, left = random.integers(0, labels.shape).tolist()
    most = -((np.array([top, left]) - labels.shape) // step)
    window = Window(top, left, *random.integers(1, most + 1).tolist(), step)
    seen, centres = Runs.of(labels).within(window), labels[np.ix_(*window.centres(labels.shape))]
    np.testing.assert_array_equal(seen[centres >= 0], centres[centres >= 0])
    for (row, column), label in np.ndenumerate(seen):
        assert label in labels[top + row * step :, left + column * step :][:step, :step]


def test_a_thin_stroke_stays_in_a_coarse_window():
    labels = np.full((100, 100), -1)
    labels[11, 20:60], labels[50:90, 71] = 0, 1
    seen = Runs.of(labels).within(Window.whole(labels.shape, 100))
    assert (seen[1, 2:6] == 0).all() and (seen[5:9, 7] == 1).all() and (seen >= 0).sum() == 8


@SEEDS
def test_a_brush_covers_the_pixels_near_its_path(seed):
    random = np.random.default_rng(seed)
    points, width = random.uniform(-10, 60, (random.integers(1, 5), 2)), random.uniform(2, 20)
    covered = Runs.empty((40, 50)).painted(brushed(points, width, (40, 50)), 0).labels() == 0
    path = np.concatenate([points[:1], *np.linspace(points[:-1], points[1:], 300, axis=1)])
    centres = np.dstack(np.mgrid[:40, :50][::-1]) + 0.5
    distances = np.linalg.norm(centres[:, :, None] - path, axis=3).min(axis=2)
    assert covered[distances < 0.45 * width - 0.1].all()
    assert not covered[distances > 0.5 * width + 0.1].any()


def test_the_thinnest_brush_paints_the_pixel_under_it():
    labels = Runs.empty((4, 4)).painted(brushed(np.array([[2.0, 1.99]]), 1, (4, 4)), 0).labels()
    assert np.argwhere(labels == 0).tolist() == [[1, 2]]
