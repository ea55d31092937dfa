"""Band by band, objects are what scikit-image finds in the whole image."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from skimage.measure import label, regionprops_table

from jcseg_jax.config.data import UNNUMBERED
from jcseg_jax.data.rasters.window import Window, even_windows
from jcseg_jax.objects.cleaning import cleaned, cleaned_rows
from jcseg_jax.objects.finding import Finder, finder_for
from jcseg_jax.objects.learning import learn_splitting
from jcseg_jax.objects.matching import object_metrics, overlaps_of
from jcseg_jax.objects.measuring import measure_objects
from jcseg_jax.objects.settings import Splitting
from tests.objects.cells import cells, discs

SHAPES = [(1, 1, 0), (1, 12, 0), (13, 1, 0), (30, 25, 0), (41, 50, 1), (70, 60, 3)]
UNIT_SQUARE = np.sqrt([1, 1, 1, 2, 2])[:, None, None]


def blobs(height, width, smoothness):
    random = np.random.default_rng(height)
    scores = gaussian_filter(random.normal(size=(height, width, 4)), (smoothness, smoothness, 0))
    return scores.argmax(axis=2) - 1


def objects_of(labels, splitting=None, **more):
    return Finder(0, splitting).objects(labels.__getitem__, labels.shape, **more)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("rows", [2, 7, 100])
def test_objects_and_their_measurements_do_not_depend_on_the_bands(shape, rows):
    labels, values = blobs(*shape), np.random.default_rng(0).random((*shape[:2], 2))
    objects, numbers = objects_of(labels, pixels=rows * shape[1]), label(labels.clip(0))
    np.testing.assert_array_equal(objects(), numbers)
    np.testing.assert_array_equal(objects.classes[numbers][numbers > 0], labels[numbers > 0])
    readers = labels.__getitem__, lambda rows: UNIT_SQUARE, values.__getitem__
    ours = measure_objects(objects, *readers, 2, most=10 * (rows + 1) * shape[1])
    names = "area", "perimeter", "centroid", "bbox", "intensity_mean"
    theirs = np.transpose([*regionprops_table(numbers, values, names).values()])
    ours["bottom"], ours["right"] = ours["top"] + ours["height"], ours["left"] + ours["width"]
    keys = "pixels", "perimeter", "centre_y", "centre_x", "top", "left", "bottom", "right", "means"
    table = np.column_stack([ours[key] for key in keys])
    np.testing.assert_allclose(table, theirs.reshape(table.shape), atol=1e-9)


@pytest.mark.parametrize("shape", SHAPES[3:])
def test_cleaning_leaves_no_small_part_and_keeps_the_others(shape):
    labels = np.maximum(blobs(*shape), 0)
    parts, after = label(labels + 1), cleaned(labels, 6)
    is_large = np.bincount(parts.ravel())[parts] >= 6
    assert not is_large.all() and (after == labels)[is_large].all()
    assert np.bincount(label(after + 1).ravel())[1:].min() >= 6
    read = cleaned_rows(labels.__getitem__, labels.shape, 6, pixels=1)
    rows = [read(slice(top, min(top + 9, len(labels)))) for top in range(0, len(labels), 9)]
    np.testing.assert_array_equal(np.concatenate(rows), after)


def test_cleaning_fills_pinholes_but_not_no_data():
    labels = (discs((40, 40), [(20, 20, 12)]) > 0).astype(int)
    labels[18, 18], expected = -1, labels.copy()
    labels[22, 22], labels[2, 2], expected[18, 18] = 0, 1, -1
    np.testing.assert_array_equal(cleaned(labels, 5), expected)
    np.testing.assert_array_equal(cleaned(labels, 10**6), labels)


def test_touching_discs_are_split_also_across_bands():
    pairs = [(y + dy, 20 + dx, 10) for y in range(20, 600, 59) for dy, dx in ((0, 0), (12, 12))]
    truth = discs((620, 60), pairs)
    labels = (truth > 0).astype(int)
    whole, banded = (objects_of(labels, Splitting(), pixels=most) for most in (10**6, 1))
    assert objects_of(labels).count == len(pairs) / 2 and len(banded.bands) == 3
    assert overlaps_of(truth, whole()).counts().tolist() == [len(pairs)] * 3
    np.testing.assert_array_equal(banded(), whole())


@pytest.mark.parametrize("shape", SHAPES)
def test_splitting_covers_each_object_and_joins_no_two(shape):
    labels = blobs(*shape)
    numbers, parts = objects_of(labels, Splitting(prominence=0.02))(), label(labels.clip(0))
    np.testing.assert_array_equal(numbers > 0, parts > 0)
    assert len({*zip(numbers.ravel(), parts.ravel(), strict=True)}) == len(np.unique(numbers))


def test_splitting_is_learned_from_how_the_masks_number_their_objects():
    truths = [cells(seed)[1] for seed in range(4)]
    labels = [(truth > 0).astype(int) for truth in truths]
    for image in labels:
        image[0, :2] = 1
    apart = learn_splitting(zip(labels, truths, strict=True), 200)
    joined = learn_splitting(
        [(found, label(true > 0)) for found, true in zip(labels, truths, strict=True)], 200
    )
    counts = [objects_of(cleaned(labels[0], s.min_area), s).count for s in (apart, joined)]
    assert counts == [truths[0].max(), label(truths[0] > 0).max()] and counts[0] > counts[1]


FINE = Splitting(prominence=0.03)  # as clean masks of small objects teach it


def noise(shape, grain):
    values = gaussian_filter(np.random.default_rng(0).normal(size=shape), grain)
    return values / values.std()


@pytest.mark.parametrize("radius", [15, 30, 60])
@pytest.mark.parametrize("flaw", ["holes", "ring", "ragged edge"])
def test_a_flawed_object_of_any_size_stays_whole(radius, flaw):
    shape = (3 * radius,) * 2
    depth = 1 - np.hypot(*(np.indices(shape) - 1.5 * radius) * [[[1]], [[1.3]]]) / radius
    grain = noise(shape, radius / 12)
    masks = {
        "holes": (depth > 0) & ((grain < 0.8) | (depth < 0.2)),
        "ring": (depth > 0) & (depth < 0.5 + grain / 10),
        "ragged edge": depth + grain / 6 > 0,
    }
    assert objects_of(cleaned(masks[flaw].astype(int), radius), FINE).count == 1


@pytest.mark.parametrize("radius", [6, 20, 60])
def test_touching_objects_of_any_size_are_split(radius):
    circles = [(2 * radius, x * radius, radius) for x in (1.5, 3.1, 4.7)]
    truth = discs((4 * radius, 7 * radius), circles)
    found = objects_of((truth > 0).astype(int), FINE)()
    assert overlaps_of(truth, found).counts().tolist() == [3, 3, 3]


def test_a_sheet_of_cells_that_fills_the_image_is_not_one_object():
    # With gaps at random, the cells are less like ellipses than the whole sheet is.
    sheet = (noise((200, 200), 2) > -1).astype(int)
    assert objects_of(sheet, FINE).areas.max() < sheet.sum() / 5


def test_specks_are_judged_beside_the_images_objects():
    splitting, small = Splitting(speck_area=60), [(10, x, 3) for x in (10, 30, 50)]
    alone = (discs((90, 150), small) > 0).astype(int)
    labels = (discs((90, 150), [*small, (10, 90, 5), (55, 35, 30), (55, 110, 30)]) > 0).astype(int)
    found = objects_of(labels, splitting)
    assert objects_of(alone, splitting).count == 3 and found.count == found().max() == 3
    np.testing.assert_array_equal(np.bincount(found().ravel())[1:], found.areas[1:])
    asked = finder_for(0, splitting, True, min_area=0)
    assert asked.objects(labels.__getitem__, labels.shape).count == 6


def test_small_objects_are_no_specks_if_the_masks_have_them():
    alike = discs((60, 150), [(30, x, 20) for x in (25, 75, 125)])
    mixed = discs((60, 150), [(30, 25, 20), (30, 75, 20), (30, 125, 4)])
    learned = [learn_splitting([(true.clip(0, 1), true)], 1200) for true in (alike, mixed)]
    assert [objects_of(mixed.clip(0, 1), splitting).count for splitting in learned] == [2, 3]


def test_objects_match_above_an_iou_of_a_half():
    true = np.array([[1, 1, 1, 0, 2, 2, 0, 0, -1]])
    found = np.array([[7, 7, 0, 0, 3, 0, 0, 5, 9]])
    assert overlaps_of(true, found).counts().tolist() == [1, 2, 3]
    assert object_metrics(np.array([[1, 2, 3], [4, 4, 4]])) == {"f1": 10 / 13, "count_error": 0.25}


@pytest.mark.parametrize(
    ("found", "counts"),
    [
        ([0, 0, 0, 5, 5, 5, 5, 0], [0, 1, 0]),  # It spills out of a difficult object's box.
        ([0, 0, 0, 0, 0, 5, 5, 5], [0, 1, 1]),
        ([5, 5, 5, 5, 5, 5, 0, 0], [1, 1, 1]),  # Most of a true one is in doubt.
    ],
)
def test_an_object_that_is_mostly_void_is_no_false_find(found, counts):
    true = np.array([[1, 1, -1, -1, -1, -1, 0, 0]])
    assert overlaps_of(true, np.array([found])).counts().tolist() == counts


def colonies(seed):
    """Four clumps of seven cells, with no gaps between them."""
    random, circles = np.random.default_rng(seed), []
    for centre in (45, 135, 225, 315):
        places = [45 + 1j * centre]
        while len(places) < 7:
            place = random.choice(places[:3]) + 15 * np.exp(2j * np.pi * random.random())
            places += [place] if abs(place - np.array(places)).min() > 14.9 else []
        circles += [(place.real, place.imag, 10) for place in places]
    return discs((90, 360), circles)


def test_cells_of_round_colonies_are_split_if_the_masks_have_such_colonies():
    masks = colonies(0), cells(0)[1]
    learned = [learn_splitting([(true.clip(0, 1), true)], 260) for true in masks]
    assert [splitting.elliptic for splitting in learned] == [False, True]
    forms = learned[0], learned[0].model_copy(update={"elliptic": True})
    by_necks, by_ellipses = (objects_of(colonies(1).clip(0, 1), form).count for form in forms)
    assert 28 >= by_necks >= 23 > by_ellipses


def test_shards_are_gathered_but_dense_small_objects_are_not():
    splitting = learn_splitting([(cells(0)[1].clip(0, 1), cells(0)[1])], 220)
    wholes = discs((120, 300), [(60, x, 22) for x in (35, 105, 175)])
    labels = ((wholes > 0) & (noise(wholes.shape, 1.5) > -0.4)).astype(int)
    assert objects_of(labels, splitting.model_copy(update={"shard_misfit": None})).count > 2 * 3
    assert overlaps_of(wholes, objects_of(labels, splitting)()).counts().tolist() == [3, 3, 3]
    small = discs((120, 60), [(y, x, 4) for y in range(10, 120, 10) for x in range(5, 60, 10)])
    found = objects_of(small.clip(0, 1), splitting)()
    assert overlaps_of(small, found).counts().tolist() == [66, 66, 66]


def test_objects_that_are_no_ellipses_are_not_taken_for_shards():
    cross = np.pad(np.add.outer(*[abs(np.arange(17) - 8) < 3] * 2), 1)
    truth = label(np.tile(cross, (4, 4)))
    splitting = learn_splitting([(truth.clip(0, 1), truth)], cross.sum())
    assert objects_of(truth.clip(0, 1), splitting).count == 16
    eager = splitting.model_copy(update={"shard_misfit": 0.07})
    assert objects_of(truth.clip(0, 1), eager).count < 16


def test_a_crowd_of_ragged_objects_beside_well_formed_ones_is_not_one_object():
    splitting = Splitting(prominence=0.03, radius=10, shard_misfit=0.07)
    y, x = np.indices((24, 24)) - 11.5
    star = np.hypot(y, x) < 9 + 2.5 * np.cos(5 * np.arctan2(y, x))
    crowd = np.pad(np.tile(star, (3, 3)), 20)
    formed = discs((112, 160), [(y, x, 9) for y in (20, 55, 90) for x in (20, 60, 100, 140)]) > 0
    assert objects_of(crowd.astype(int), splitting).count < 9
    assert objects_of(np.hstack([crowd, formed]).astype(int), splitting).count == 9 + 12


@pytest.mark.parametrize("rows", [7, 400])
@pytest.mark.parametrize("splitting", [None, Splitting(speck_area=100)])
def test_drawn_objects_count_as_they_are_beside_their_rims_and_neighbours(rows, splitting):
    shape, circles = (400, 70), [(20, 20, 10), (20, 38, 10), (60, 20, 10), (390, 50, 10)]
    drawn = np.isin(cells := discs(shape, circles), (1, 3, 4)) * np.where(cells == 4, 1, cells)
    drawn[200, 30] = 70_000
    labels = (discs(shape, [(y, x, 12) for y, x, _ in circles]) + drawn > 0).astype(np.int16)
    labels = cleaned(labels, 5, drawn.__getitem__)
    found = objects_of(labels, splitting, pixels=rows * shape[1], drawn=drawn.__getitem__)
    assert found.classes[1:].tolist() == [1] * 4
    np.testing.assert_array_equal(found.areas[1:], np.bincount(found().ravel())[1:])
    for inside in (drawn == number for number in (1, 3, 70_000)):
        np.testing.assert_array_equal(found() == found()[inside][0], inside)
    assert set(found()[cells == 2]) == {found()[20, 38]}


@pytest.mark.parametrize("splitting", [None, Splitting(speck_area=0)])
def test_a_thick_halo_on_a_drawn_object_is_no_object_but_a_small_neighbour_is(splitting):
    shape = 60, 120
    drawn = discs(shape, [(30, 25, 10), (30, 80, 10)])
    labels = (discs(shape, [(30, 28, 15), (30, 80, 10), (30, 95, 7)]) > 0).astype(np.int16)
    found = objects_of(labels, splitting, drawn=drawn.__getitem__)()
    assert found.max() == 3 and found[30, 97] and not found[30, 39]


def test_a_few_large_outlines_cost_no_small_object_its_count():
    true = discs((60, 200), [(30, 25, 20), (30, 75, 20), (30, 125, 8), (30, 170, 4)])
    outlined = np.where((true == 1) | (true == 2), true, UNNUMBERED)
    labels, outlined[-3:] = true.clip(0, 1), 0
    labels[-2:, :60] = 1  # on the background's stroke, so a least area would gain
    splitting = learn_splitting([(labels, outlined)], 1250, (1,))
    assert objects_of(true.clip(0, 1), splitting).count == 4


def drawn_in(windows, true):
    """Each window has numbers of its own, and the labels are right everywhere."""
    drawn, labels = np.zeros_like(true), true.clip(0, 1)
    for place, window in enumerate(windows):
        drawn[window.slices()] = (true * len(windows) + place)[window.slices()]
    drawn *= labels
    return objects_of(labels, drawn=drawn.__getitem__, windows=windows, pixels=1)()


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize(
    "circles",
    [
        [(40, 150, 12)],
        [(40, 141, 12)],  # Only its tip crosses.
        [(150, 150, 90)],  # in all four windows
        [(40, 148, 12), (58, 153, 12)],  # The seam cuts both of a pair.
        [(40, 139, 12), (40, 160, 12)],  # They touch just at the seam.
        [(40, 120, 30), (40, 156, 7)],  # So do a large and a small one.
    ],
)
def test_outlines_that_windows_cut_are_whole_and_those_that_touch_stay_apart(circles, turns):
    true = np.rot90(discs((300, 300), circles), turns)
    assert_same_objects(drawn_in(even_windows(true.shape, 150), true), true)


def assert_same_objects(found, true):
    pairs = np.unique([found.ravel(), true.ravel()], axis=1)
    assert pairs.shape[1] == len(np.unique(found)) == len(np.unique(true))


def test_an_outline_goes_on_in_the_prediction_beyond_its_window_but_not_in_a_neighbour():
    true = discs((99, 99), [(15, 53, 12), (45, 39, 12), (45, 60, 12), (80, 50, 12)])
    assert_same_objects(drawn_in([Window(0, 0, 99, 50)], true), true)


def test_a_predicted_clump_beyond_the_window_joins_no_two_outlines():
    true = discs((70, 99), [(15, 53, 12), (45, 53, 12)])
    true[15:45, 58:62] = 1
    found = drawn_in([Window(0, 0, 70, 50)], true)
    assert found.max() == 2 and found[15, 45] != found[45, 45]


def test_only_the_outlined_classes_are_split_and_none_is_cleaned():
    pair = discs((40, 60), [(20, 20, 11), (20, 39, 11)]) > 0
    labels = np.vstack([pair, 2 * pair])
    labels[0, 0], labels[-1, -1] = 1, 2
    finder = finder_for(0, Splitting(min_area=9, classes=(2,)), True, None)
    assert finder.min_area == 0
    assert finder.objects(labels.__getitem__, labels.shape).classes[1:].tolist() == [1, 1, 2, 2]


def test_what_nobody_has_outlined_is_no_false_object_and_no_part_of_a_true_one():
    true = np.array([[1, 1, UNNUMBERED, UNNUMBERED, UNNUMBERED, 0]])
    assert overlaps_of(true, np.array([[1, 1, 2, 2, 0, 3]])).counts().tolist() == [1, 1, 2]
    assert overlaps_of(true, np.array([[1, 1, 1, 1, 1, 0]])).counts().tolist() == [0, 1, 0]
