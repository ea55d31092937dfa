"""What surrounds SAM's networks, which tests/pytorch compares with their reference."""

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from jcseg_jax.backbones.sam.alternatives import MOST, Outlines, Prompt, offered
from jcseg_jax.backbones.sam.outliner import Outliner, View
from jcseg_jax.backbones.sources import UnavailableError


def blobs(random, count):
    noise = random.normal(-2, 6, (count, 9, 9)).astype(np.float32)
    return np.stack([Image.fromarray(grid).resize((256, 256)) for grid in noise])


def rectangles(*boxes):
    logits = np.full((len(boxes), 256, 256), -9, np.float32)
    for grid, (top, left, bottom, right) in zip(logits, boxes, strict=True):
        grid[top:bottom, left:right] = 9
    return logits


@pytest.mark.parametrize("shape", [(1, 7), (90, 256), (700, 333)])
def test_masks_are_the_logits_enlarged_as_a_whole(shape):
    coarse = blobs(np.random.default_rng(0), 3) - np.float32([0, 7, 99])[:, None, None]
    whole = [Image.fromarray(grid).resize(shape[::-1], Image.BILINEAR) for grid in coarse]
    assert np.array_equal(Outlines(shape, coarse, np.ones(3)).masks(), np.stack(whole) > 0)


@pytest.mark.parametrize("seed", range(6))
def test_every_offer_obeys_the_clicks_and_the_box_and_differs_from_the_others(seed):
    random, shape = np.random.default_rng(seed), (300, 410)
    places = np.column_stack([random.integers(50, 250, 4), [60, 150, 240, 330]])
    prompt = Prompt(places[::2], places[1::2], (41, 33, 263, 377) if seed % 2 else None)
    outlines = offered(shape, prompt, blobs(random, 12), random.random(12))
    masks = outlines.masks()
    assert 1 < len(masks) == len({mask.tobytes() for mask in masks}) <= MOST
    assert (np.diff(outlines.quality) <= 0).all()
    assert (masks[:, *places.T] == [[True, False, True, False]]).all()
    assert not prompt.box or masks.sum() == masks[:, 41:263, 33:377].sum()
    parts = [np.bincount(ndimage.label(grid > 0)[0].ravel())[1:] for grid in outlines.coarse]
    assert all(np.sum(areas < areas.max() / 10) <= len(prompt.inside) for areas in parts)
    assert prompt.box or sum(len(areas) > len(prompt.inside) for areas in parts) <= 1


def test_copies_go_and_what_ignored_a_click_comes_last():
    logits = rectangles((0, 0, 99, 200), (0, 0, 99, 99), (0, 0, 99, 99), (0, 0, 50, 50))
    prompt = Prompt([(20, 20)], [(20, 150)])
    masks = offered((256, 256), prompt, logits, np.array([0.9, 0.8, 0.7, 0.6])).masks()
    assert len(masks) == 3 and masks[:2].sum(axis=(1, 2)).tolist() == [99**2, 50**2]


@pytest.mark.parametrize("prompt", [Prompt([(60, 30)]), Prompt(box=(0, 0, 200, 250))])
def test_crumbs_and_pinholes_go_but_true_holes_and_large_parts_stay(prompt):
    ring, hole, second = rectangles((20, 20, 99, 99), (50, 50, 58, 58), (20, 120, 99, 150)) > 0
    ring &= ~hole
    flawed = ring | second
    flawed[150:155, 30:35] = flawed[99, 99] = True
    flawed[30, 30] = flawed[80:83, 80:83] = False
    logits = np.where(flawed, np.float32(9), -9)[None]
    masks = offered((256, 256), prompt, logits, np.ones(1)).masks()
    assert np.array_equal(masks, [ring | second] if prompt.box else [ring, ring | second])


def test_a_clicked_crumb_or_pinhole_stays():
    logits = rectangles((20, 20, 99, 99))
    logits[0, 150, 30], logits[0, 21, 97] = 9, -9
    prompt, expected = Prompt([(60, 60), (150, 30)], [(21, 97)]), logits > 0
    assert np.array_equal(offered((256, 256), prompt, logits, np.ones(1)).masks(), expected)


def test_a_checkerboard_of_doubt_leaves_no_speckles():
    class Doubting(Outliner):
        def __init__(self):
            self.logits = rectangles((20, 20, 99, 99))
            self.logits[0, 20:99, 99:150] = 6 * (np.indices((79, 51)).sum(axis=0) % 2) - 4

        def decode(self, view, prompt):
            return self.logits, np.ones(1)

    masks = Doubting().outline(View((256, 256), None), Prompt([(60, 60)])).masks()
    assert masks[0, 22:97, 22:97].all() and not masks[0, :, 101:].any()
    assert any(mask[22:97, 22:147].all() for mask in masks)


def test_a_box_cuts_unless_a_click_lies_beyond_it():
    for click, area in ((20, 20), 30**2), ((70, 70), 99**2):
        prompt = Prompt([click], box=(10, 10, 40, 40))
        outlines = offered((256, 256), prompt, rectangles((0, 0, 99, 99)), np.ones(1))
        assert outlines.masks().sum() == area


def test_later_clicks_correct_an_outline_of_the_first_unless_one_is_given():
    class Recording(Outliner):
        def __init__(self):
            self.prompts = []

        def decode(self, view, prompt):
            self.prompts.append(prompt)
            return rectangles((0, 0, 99, 99)), np.ones(1)

    outliner, view = Recording(), View((256, 256), None)
    prompt = Prompt([(5, 5), (9, 9)], [(200, 9)])
    outliner.outline(view, prompt)
    first, corrected = outliner.prompts
    assert first == Prompt([(5, 5)]) and corrected[:3] == prompt[:3]
    assert (corrected.earlier > 0).sum() == 99**2
    outliner.outline(view, corrected)
    assert len(outliner.prompts) == 3


def test_without_the_hub_the_error_says_what_to_bring(tmp_path):
    for weights in (None, tmp_path):
        with pytest.raises(UnavailableError, match=r"(?s)features\.weights.*sam2\.1-hiera-tiny"):
            Outliner.load(weights)
