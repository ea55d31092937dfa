import itertools

import numpy as np
import pytest
import skimage.data
from scipy.ndimage import binary_dilation
from skimage.segmentation import felzenszwalb as reference

from jcseg_jax import InputError, selective_search
from jcseg_jax.calibration.inputs.score_files import check_scores
from jcseg_jax.regions.proposals.forest import Forest
from jcseg_jax.regions.proposals.grouping import colour_histograms, texture_histograms
from jcseg_jax.regions.proposals.search import single_scale
from tests.helpers import members


@pytest.mark.parametrize("name", ["astronaut", "coffee", "chelsea"])
@pytest.mark.parametrize(("scale", "min_size"), [(100, 100), (30, 10)])
def test_superpixels_are_scikit_images(name, scale, min_size):
    image = getattr(skimage.data, name)()[40:200, 100:290]
    ours = single_scale(image, scale=scale, min_size=min_size).superpixels
    theirs = reference(image, scale, 0.8, min_size)
    pairs = np.unique(np.stack([ours.ravel(), theirs.ravel()]), axis=1)
    assert pairs.shape[1] == ours.max() + 1 == theirs.max() + 1 > 10


def test_merges_follow_a_search_that_recomputes_everything():
    image = np.ascontiguousarray(skimage.data.coffee()[100:164, 150:214])
    forest = selective_search(image, min_size=80)
    for parents, with_colour in zip(forest.parents, (True, False), strict=True):
        labels = forest.superpixels.copy()
        for node in range(forest.num_superpixels, len(parents)):
            alive, dense = np.unique(labels, return_inverse=True)
            dense = dense.astype(np.int32)
            colour = colour_histograms(image, dense, len(alive)) * with_colour
            histograms = np.hstack([colour, texture_histograms(image, dense, len(alive))])
            similarity = {}
            for i, j in itertools.combinations(range(len(alive)), 2):
                if (binary_dilation(dense == i, np.ones((3, 3))) & (dense == j)).any():
                    ys, xs = np.nonzero((dense == i) | (dense == j))
                    size = 1 - len(ys) / dense.size
                    fill = 1 - ((np.ptp(ys) + 1) * (np.ptp(xs) + 1) - len(ys)) / dense.size
                    shared = np.minimum(histograms[i], histograms[j]).sum()
                    similarity[alive[i], alive[j]] = shared + size + fill
            best = max(similarity, key=similarity.get)
            assert tuple(np.flatnonzero(parents[:node] == node)) == best
            labels[np.isin(labels, best)] = node


def test_a_region_that_two_hierarchies_share_is_counted_once():
    superpixels = np.array([[0, 0, 1], [2, 2, 1], [2, 2, 1]], np.int32)
    forest = Forest(superpixels, np.array([[3, 3, 4, 4, 4], [3, 4, 3, 4, 4]], np.int32))
    assert forest.node_regions.tolist() == [[0, 1, 2, 3, 4], [0, 1, 2, 5, 4]]
    assert forest.sizes.tolist() == [2, 3, 4, 5, 9, 6]
    assert forest.boxes[[0, 1, 5]].tolist() == [[0, 0, 1, 2], [0, 2, 3, 3], [0, 0, 3, 2]]
    labels = np.array([[0, 1, 1], [0, 0, -1], [0, 1, 1]])
    assert forest.count(labels, 2).tolist() == [[1, 1], [0, 2], [3, 1]]


@pytest.mark.parametrize("shape", [(1, 1), (1, 300), (300, 1), (2, 2), (40, 50)])
@pytest.mark.parametrize("levels", [1, 256])
def test_any_image_gives_valid_trees(shape, levels):
    image = np.random.default_rng(0).integers(levels, size=(*shape, 3), dtype=np.uint8)
    forest = selective_search(image, min_size=5)
    scores = np.zeros((*forest.parents.shape, 2))
    check_scores(
        {"scores": scores, "superpixels": forest.superpixels, "parents": forest.parents}, ""
    )
    for parents, regions in zip(forest.parents, forest.node_regions, strict=True):
        for node, region in enumerate(regions):
            assert np.isin(forest.superpixels, members(parents, node)).sum() == forest.sizes[region]


def test_wrong_images_and_too_many_superpixels_are_refused():
    with pytest.raises(InputError, match="uint8 RGB"):
        selective_search(np.zeros((4, 4)))
    noise = np.random.default_rng(0).integers(256, size=(200, 200, 3), dtype=np.uint8)
    with pytest.raises(InputError, match="min_size"):
        selective_search(noise, scale=0.1, sigma=0, min_size=1)
