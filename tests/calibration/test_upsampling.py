import numpy as np
import pytest
from skimage.transform import resize

from jcseg_jax.calibration import upsampling
from jcseg_jax.calibration.upsampling import (
    GridScores,
    best_class,
    cells_for,
    enlarge,
    enlarged_bands,
    joined,
    label_maps,
)
from jcseg_jax.data.rasters.window import Window


@pytest.mark.parametrize("seed", range(20))
def test_labels_from_bands_are_those_of_the_enlarged_scores(seed):
    random = np.random.default_rng(seed)
    grid, shape = random.integers(1, 12, 2), tuple(random.integers(1, 40, 2))
    scores = (random.normal(size=(*grid, 4)) + np.array([2, 0, 0, 0])).astype(np.float32)
    enlarged = resize(scores, shape, order=1, mode="edge", anti_aliasing=False)
    np.testing.assert_allclose(enlarge(scores, shape), enlarged, atol=1e-5)
    sigmoids = [(-random.uniform(0.5, 2, 4), random.normal(size=4)) for _ in range(2)]
    corner = random.integers(shape)
    for window in (
        Window.whole(shape),
        Window.between(*corner, *random.integers(corner, shape) + 1),
    ):
        cells, expected = scores[cells_for(window, shape, grid).slices()], enlarged[window.slices()]
        bands = np.array_split(cells, random.integers(1, len(cells) + 1))
        parts = [*enlarged_bands(bands, window, shape, grid)]
        np.testing.assert_allclose(joined(parts), expected, atol=1e-5)
        for labels, (a, b) in zip(label_maps(parts, sigmoids), sigmoids, strict=True):
            np.testing.assert_array_equal(labels, best_class(expected, a, b))


def test_a_boundary_is_drawn_between_cells():
    rows, columns = np.mgrid[:8, :8] + 0.5
    scores = np.stack([0 * rows, rows - 0.6 * columns - 1], axis=2).astype(np.float32)
    labels = GridScores.of(scores, (160, 160)).labels()
    rows, columns = (np.mgrid[:160, :160] + 0.5) / 20
    exact = rows - 0.6 * columns > 1
    assert np.mean((labels != exact)[10:-10, 10:-10]) < 0.002


@pytest.mark.parametrize("shape", [(1, 1), (5, 40), (33, 21)])
def test_the_labels_of_the_first_images_are_those_of_later_ones(shape):
    random = np.random.default_rng(0)
    scores, b = random.integers(3, size=(9, 7, 4)).astype("f") / 3, np.zeros(4)
    scores.flags.writeable = False
    enlarged, found = GridScores.of(scores, shape), []
    neighbours = tuple(enlarged.down), tuple(enlarged.across)
    for way in (upsampling.label_in_numpy, upsampling.label_in_numba):
        way(scores, b - 1, b, *neighbours, labels := np.empty(shape, np.int16))
        found.append(labels)
    np.testing.assert_array_equal(*found)
