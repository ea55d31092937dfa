import numpy as np
import pytest

from jcseg_jax import load_backbone, train_model
from jcseg_jax.regions.finetune import Sampler
from jcseg_jax.training.regions import finetuning
from tests.helpers import demo_config


def test_classes_weigh_the_same_and_flips_move_regions_with_the_image():
    random = np.random.default_rng(0)
    present = np.c_[np.ones(40, bool), np.arange(40) < 12, np.arange(40) < 1]
    sampler, totals, flips = Sampler(present), np.zeros(3), 0
    canvas, masks = np.array([[1, 0, 0, 0]]), np.tile([[[1, 0, 0, 0]]], (9, 1, 1))
    for _ in range(1500):
        positive = np.eye(3, dtype=bool)[[0] * 7 + [1, 2]] & present[sampler.image(random)]
        batch = sampler.batch(random, canvas, np.tile([0, 0, 1, 0.25], (9, 1)), masks, positive)
        totals += np.bincount(batch.labels, batch.weights, 3)
        column = batch.canvas.argmax()
        assert batch.regions.masks[0].argmax() == column
        assert batch.regions.boxes[0].tolist() == [0, column / 4, 1, (column + 1) / 4]
        flips += column == 3
    np.testing.assert_allclose(totals / totals.sum(), 1 / 3, atol=0.05)
    assert 650 < flips < 850


def test_an_interrupted_run_resumes_to_the_same_weights(tmp_path, monkeypatch, quick_compiling):
    step, losses, stop_at = finetuning.tuning_step, [], None

    def watched(*arguments):
        if len(losses) == stop_at:
            raise KeyboardInterrupt
        state, loss = step(*arguments)
        losses.append(float(loss))
        return state, loss

    def train(name):
        config = demo_config(tmp_path / name, finetune={"steps": 8, "checkpoint_every": 3})
        return train_model(
            config, ["data.scenes=6", "features.size=64"]
        )._scorer.encoder.backbone.arrays()

    monkeypatch.setattr(finetuning, "tuning_step", watched)
    unbroken = train("unbroken")
    assert (
        unbroken["blocks_10_project_kernel"] != load_backbone().arrays()["blocks_10_project_kernel"]
    ).any()
    first_losses, losses, stop_at = losses, [], 5
    with pytest.raises(KeyboardInterrupt):
        train("broken")
    losses, stop_at = [], None
    resumed = train("broken")
    assert losses == first_losses[3:]
    assert all(np.array_equal(resumed[name], unbroken[name]) for name in unbroken)
