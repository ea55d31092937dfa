"""Mirrored views, in training and in prediction."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import log_softmax

from jcseg_jax import InputError, Segmenter, train_model
from jcseg_jax.data.demo import scene
from tests.helpers import ROOT, brute_loss, grid_scores, metrics_of


@pytest.mark.parametrize("flips", [[(), (1,)], [(), (1,), (0,), (0, 1)]])
def test_views_average_the_scores_of_mirrored_images(fused, flips):
    plain, image = replace(fused[2].scorer, region_weight=0.0), scene(1, 0)[0]
    # At the working shape, since resizing and mirroring do not quite commute.
    image = image[: plain.resolution.size, : plain.resolution.size]
    each = [np.flip(grid_scores(plain, np.flip(image, axes).copy()), axes) for axes in flips]
    found = grid_scores(replace(plain, views=len(flips)), image)
    np.testing.assert_allclose(found, log_softmax(np.mean(each, axis=0), axis=2), atol=1e-4)
    assert np.abs(found - each[0]).max() > 0.1


@pytest.mark.slow
def test_a_saved_model_predicts_in_the_views_that_it_was_measured_in(fused, tmp_path):
    train_model(fused[0], [f"output={tmp_path}", "pixels.views=2", "save_scores=false"])
    model, scenes = Segmenter.load(tmp_path), [scene(1, index) for index in range(8)]
    assert (model.scorer.views, fused[2].scorer.views) == (2, 1)
    truth = [{"labels": labels, "scores": np.zeros(7)} for _, labels in scenes]
    loss = brute_loss(truth, [model.predict(image) for image, _ in scenes], "mean_iou")
    assert metrics_of(tmp_path)["joint"]["mean_iou"] == pytest.approx(1 - loss)


@pytest.mark.parametrize("views", [0, 3, "2", None])
def test_a_manifest_with_other_views_is_refused(tmp_path, views):
    folder = shutil.copytree(ROOT / "tests/saved/version_3/model", tmp_path / "model")
    manifest = json.loads((folder / "manifest.json").read_text())
    manifest["pixels"]["views"] = views
    (folder / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(InputError, match="views"):
        Segmenter.load(folder)
