"""Block by block, a volume's objects are what SciPy and scikit-image find in the whole."""

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation
from scipy.special import elliprg
from skimage.measure import label, regionprops_table

from jcseg_jax import measure
from jcseg_jax.objects.blocks import Packed, blocks_of
from jcseg_jax.objects.cleaning import cleaned_rows
from jcseg_jax.objects.finding import Finder
from jcseg_jax.objects.matching import overlaps_of
from jcseg_jax.objects.measuring import measure_objects
from jcseg_jax.objects.settings import Splitting

CLASSES, CUBE = ["background", "cell"], (1.0, 1.0, 1.0)
VOXELS = [(1, 1, 1), (2, 1, 1), (5, 1, 1), (1, 3, 1.5)]


def blobs(shape, smoothness):
    scores = np.random.default_rng(shape[0]).normal(size=(*shape, 4))
    scores = ndimage.gaussian_filter(scores, smoothness, axes=(0, 1, 2))
    return (scores / scores.std() + [0, 1.5, 0, 0]).argmax(axis=3) - 1


def objects_of(labels, splitting=None, voxel=CUBE, **more):
    return Finder(0, splitting).in_volume(voxel).objects(labels.__getitem__, labels.shape, **more)


def grid(voxel, halves):
    sides = (
        np.arange(-half, half, side) + 0.3 * side for side, half in zip(voxel, halves, strict=True)
    )
    return np.array(np.meshgrid(*sides, indexing="ij"))


def balls(places, centres, radius):
    """Each voxel has the number of the nearest one, if it is inside."""
    distances = np.array([np.linalg.norm(places.T - centre, axis=-1).T for centre in centres])
    return (distances.argmin(axis=0) + 1) * (distances.min(axis=0) < radius)


def surface_of(mask, voxel):
    size = "x".join(map(str, voxel[::-1]))
    return measure(mask, CLASSES, axes="ZYX", pixel_size=size).objects["surface"].item()


@pytest.mark.parametrize(
    ("shape", "smoothness"), [((1, 9, 7), 0), ((7, 9, 1), 0), ((13, 21, 18), 1)]
)
@pytest.mark.parametrize("pixels", [100, 700, 10**6])
def test_objects_and_their_measurements_do_not_depend_on_the_blocks(shape, smoothness, pixels):
    labels, values = blobs(shape, smoothness), np.random.default_rng(0).random((*shape, 2))
    objects, numbers = objects_of(labels, pixels=pixels), label(labels.clip(0))
    # Where a side is 1, scikit-image numbers in another order.
    firsts = np.unique(np.append(0, numbers), return_index=True)[1]
    numbers = firsts.argsort().argsort()[numbers]
    np.testing.assert_array_equal(objects(), numbers)
    counts = [ndimage.label(labels == kind, np.ones((3, 3, 3)))[1] for kind in (1, 2)]
    assert np.bincount(objects.classes[1:], minlength=3)[1:].tolist() == counts
    sizes = np.reshape([3.0, 2, 1, 1.5], (4, 1, 1, 1))
    readers = labels.__getitem__, lambda slab: sizes, values.__getitem__
    ours, whole = (measure_objects(objects, *readers, 2, most) for most in (30 * pixels, 10**8))
    np.testing.assert_allclose(ours["surface"], whole["surface"], 1e-6)
    theirs = regionprops_table(numbers, values, ("area", "centroid", "bbox", "intensity_mean"))
    starts = np.array([ours[key] for key in ("front", "top", "left")])
    ends = starts + [ours[key] for key in ("depth", "height", "width")]
    centres = [ours[f"centre_{axis}"] for axis in "zyx"]
    table = ours["volume"] / 3, *centres, *starts, *ends, *ours["means"].T
    np.testing.assert_allclose(table, [*theirs.values()], atol=1e-9)
    is_cut = ndimage.binary_dilation(labels < 0, border_value=1)
    assert np.flatnonzero(ours["on_border"]).tolist() == [*np.setdiff1d(numbers[is_cut], 0) - 1]


def test_blocks_stay_small_whatever_the_volumes_shape():
    for shape in [(1000, 1000, 1000), (60, 4096, 4096), (100_000, 100, 100)]:
        blocks = blocks_of(shape, 32, 1 << 22)
        sizes = np.prod([[[s.stop - s.start for s in box] for box in block] for block in blocks], 2)
        assert sizes[:, 0].sum() == np.prod(shape) and sizes[:, 1].max() <= 1 << 23


def test_a_packed_volume_gives_any_box(tmp_path):
    values = np.random.default_rng(0).integers(0, 9, (4, 150, 70))
    with (tmp_path / "chunks").open("w+b") as file:
        volume, values[2] = Packed(values.shape, np.int16, file=file), 0
        for z in (3, 0, 1):
            volume[z : z + 1] = values[z : z + 1]
        for box in (np.s_[:], np.s_[1:9, 60:131, 63:65], np.s_[3:, 149:]):
            np.testing.assert_array_equal(volume[box], values[box])


@pytest.mark.parametrize("voxel", VOXELS)
def test_surfaces_of_spheres_ellipsoids_and_boxes(voxel):
    upright = grid(voxel, [28] * 3)
    turned = np.tensordot(Rotation.from_rotvec([0.4, 0.5, 0.2]).as_matrix(), upright, 1)
    for places, radii in [(upright, (24, 24, 24)), (upright, (12, 18, 26)), (turned, (12, 18, 26))]:
        mask = np.linalg.norm(places.T / radii, axis=-1).T < 1
        true = 4 * np.pi * np.prod(radii) * elliprg(*np.float64(radii) ** -2)
        assert surface_of(mask, voxel) == pytest.approx(true, rel=0.03)
    # A box's edges cannot be told from the steps of a slope, and are rounded off.
    box = np.pad(np.ones(np.int64(np.divide((40, 30, 45), voxel)), bool), 1)
    assert 0.89 < surface_of(box, voxel) / (2 * (40 * 30 + 30 * 45 + 45 * 40)) < 1
    assert surface_of((abs(turned) < 15).all(axis=0), voxel) == pytest.approx(6 * 30**2, rel=0.07)


def test_touching_objects_each_have_the_surface_between_them():
    halves = np.repeat([1, 2], 8)[:, None, None] * np.ones((16, 20, 20), int)
    surfaces = measure(halves, axes="ZYX").objects["surface"]
    np.testing.assert_allclose(surfaces, 2 * 20 * 20 + 4 * 8 * 20, 0.1)


def test_cleaning_counts_voxels_and_does_not_depend_on_the_blocks():
    labels = np.zeros((9, 40, 40), np.int16)
    labels[:, 3, 3] = labels[2:7, 10:30, 10:30] = 1  # A thread has one pixel in each slice.
    expected = labels.copy()
    labels[4, 15:17, 15:17], labels[7:, 35, 35], labels[0, 20, 20], expected[0, 20, 20] = (
        0,
        1,
        -1,
        -1,
    )
    for pixels in (1, 10**6):
        read = cleaned_rows(labels.__getitem__, labels.shape, 9, pixels, voxel=(3, 1, 1))
        np.testing.assert_array_equal(read(slice(None)), expected)


@pytest.mark.parametrize("depth", [1, 3])
@pytest.mark.parametrize("way", [(1, 0, 0), (0, 0, 1), (0.6, 0.6, 0.5)])
def test_touching_balls_are_split_in_any_direction(depth, way):
    truth = balls(grid((depth, 1, 1), [21] * 3), np.outer([-8.5, 8.5], way), 10)
    found = objects_of(truth.clip(0, 1), Splitting(), (depth, 1, 1))()
    assert objects_of(truth.clip(0, 1)).count == 1
    assert overlaps_of(truth, found).counts().tolist() == [2, 2, 2]


@pytest.mark.parametrize("slices", [np.s_[:], np.s_[1:4], np.s_[2:3]])
def test_flat_objects_are_split_although_the_depth_of_a_voxel_is_unknown(slices):
    truth = np.zeros((5, 26, 44), int)
    truth[slices] = balls(grid(CUBE[1:], (13, 22)), [(0, -8), (0, 8)], 10)
    learned = Splitting(speck_area=150, min_area=60, radius=10, shard_misfit=0.07)
    found = objects_of(truth.clip(0, 1), learned)()
    assert overlaps_of(truth, found).counts().tolist() == [2, 2, 2]


def test_a_chain_of_balls_is_split_across_blocks():
    centres = [(-66 + 11 * k, 3 * (k % 2), -55 + 9.3 * k) for k in range(13)]
    truth = balls(grid(CUBE, (76, 12, 66)), centres, 8)
    found = objects_of(truth.clip(0, 1), Splitting(), pixels=1)
    assert len(blocks_of(truth.shape, 32, 1)) == 9
    assert overlaps_of(truth, found()).counts().tolist() == [13, 13, 13]


@pytest.mark.parametrize("splitting", [None, Splitting(speck_area=200)])
@pytest.mark.parametrize("slices", [[5], [4, 5, 6], [3, 7]])
def test_outlines_in_some_slices_part_their_objects_in_all(splitting, slices):
    truth = balls(grid((2, 1, 1), (11, 13, 36)), [(0, 0, -22), (0, 0, -10), (0, 0, 20)], 9)
    drawn, labels = np.zeros_like(truth), truth.clip(0, 1)
    for z in slices:
        drawn[z] = (truth[z] + 10 * z) * (truth[z] > 0)
    drawn[0, 0, 0] = labels[0, 0, 0] = 1
    found = objects_of(labels, splitting, (2, 1, 1), drawn=drawn.__getitem__)
    assert found.count == 4 and found.classes[1:].tolist() == [1] * 4
    for number in (1, 2, 3):
        assert np.mean(found()[truth == number] == number + 1) > 0.97
        assert set(found()[slices][truth[slices] == number]) == {number + 1}


def test_a_neighbour_that_nobody_has_outlined_stays_an_object():
    truth = balls(grid((2, 1, 1), (11, 13, 22)), [(0, 0, -8), (0, 0, 8)], 9)
    drawn = np.zeros_like(truth)
    drawn[5] = truth[5] == 1
    found = objects_of(truth.clip(0, 1), None, (2, 1, 1), drawn=drawn.__getitem__)()
    assert overlaps_of(truth, found).counts().tolist() == [2, 2, 2]
