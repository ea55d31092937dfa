"""An outline says where its object ends, and is an example of the others."""

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from jcseg_jax.config.files import load_config
from jcseg_jax.data.loading import load_dataset
from jcseg_jax.data.survey import survey
from jcseg_jax.paint import jobs
from jcseg_jax.supervision.known import Supervision, supervision_of
from jcseg_jax.supervision.validation import roles_of
from tests.helpers import save
from tests.objects.cells import discs
from tests.paint.client import brush, mask_of, outline

# The second cell touches the first.
CELLS = discs((128, 128), [(24, 24, 9), (26, 41, 9), (30, 92, 9), (96, 28, 9), (92, 96, 9)])
GROUND = brush(1, [(4, 62), (124, 62)], 3)


def glowing(cells):
    """No stroke far from the cells tells that their glow is background."""
    glow = 150 * np.exp(-ndimage.distance_transform_edt(cells == 0) / 6)
    noise = np.random.default_rng(0).integers(0, 12, cells.shape)
    return (np.where(cells > 0, 220, glow) + noise).astype(np.uint8)


def assert_finds(labels, cells):
    found = labels == 2
    assert min(found[cells == number].mean() for number in range(1, 6)) > 0.8
    assert found.sum() < 1.25 * np.count_nonzero(cells)


def test_two_outlines_and_a_stroke_find_all_cells_without_their_glow(opened, tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "holds_accelerator", lambda: True)  # Spares a start of JAX.
    for name, cells in {"a.png": CELLS, "b.png": CELLS.T}.items():
        save(tmp_path / "cells" / name, glowing(cells))
    client = opened(tmp_path / "cells")
    painted = client.edit(0, GROUND, outline(2, CELLS == 1), outline(2, CELLS == 3))
    for source in ("quick", "trained"):
        assert client.call("state")["source"] == source
        assert_finds(client.predict(0), CELLS)
        assert_finds(client.predict(1), CELLS.T)
        assert source == "trained" or client.job("train")["outcome"] == "done"
    np.testing.assert_array_equal(mask_of(client.root, "a.png"), painted)

    # The trained model takes these pixels for background, and must go on doing so around them.
    wide = ndimage.binary_dilation(CELLS == 5, iterations=6)
    client.edit(0, outline(2, wide))
    assert_finds(np.where(wide & (CELLS == 0), 1, client.predict(0)), CELLS)
    assert client.job("measure")["outcome"] == "done"
    measured, numbers = (
        np.array(Image.open(client.root / "predictions" / name))
        for name in ("a.png", "objects/a.png")
    )
    assert_finds(np.where(wide & (CELLS == 0), 1, measured), CELLS)
    assert numbers.max() == 5


@pytest.mark.parametrize(("gap", "is_full"), [(0, True), (1, True), (8, False)])
def test_a_wide_background_that_keeps_away_from_outlines_is_no_full_mask(opened, gap, is_full):
    client, ground = opened(), ndimage.distance_transform_edt(CELLS == 0) > gap
    client.edit(0, outline(1, ground), *(outline(2, n == CELLS) for n in (1, 2, 3, 4)))
    dataset = load_dataset(load_config(client.root / "jcseg.yaml").data, client.root / "cache", 0)
    known = supervision_of(survey(dataset)["train"])
    assert known.full.tolist() == [is_full] and known.few_strokes != is_full


@pytest.mark.parametrize(("masks", "scribbled"), [(0, True), (4, True), (20, False)])
def test_outlines_over_much_of_an_image_are_no_full_mask_and_validate_nothing(masks, scribbled):
    pixels, outlined = np.array([[2, 60]] * 4 + [[40, 60]] * masks), np.full(4 + masks, 60)
    no, groups = np.zeros(pixels.shape, bool), np.arange(len(pixels))
    areas, none = np.full(len(pixels), 100), no[:, 0]
    known = Supervision(pixels, areas, ~no, none, groups, no, outlined, none)
    assert known.scribbled == scribbled and known.full.sum() == masks
    validation = roles_of(known, 0).validation
    assert validation.any() == bool(masks) and not validation[:4].any()
