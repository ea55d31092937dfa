import json
from functools import partial

import jax
import numpy as np
import pytest

from jcseg_jax import load_backbone, train_model
from jcseg_jax.backbones.registry import empty_backbone
from jcseg_jax.regions.descriptors import RegionBatch
from jcseg_jax.regions.finetune import Batch, Sampler, tuning_loss
from jcseg_jax.regions.projection import Projection
from tests.helpers import BACKBONE, demo_config, lowers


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


def test_the_loss_lowers_for_accelerators():
    ones = partial(np.ones, dtype=np.float32)
    classifier = ones((4096, 3)), ones((1, 3))
    parameters = {"backbone": empty_backbone("alexnet"), "classifier": classifier}
    weights, structure = jax.tree.flatten(parameters)
    regions = RegionBatch(ones((2, 4)), ones((2, 4, 4)))
    batch = Batch(np.ones((32, 32, 3), np.uint8), regions, np.ones(2, np.int32), ones(2))

    def loss(weights, batch):
        return tuning_loss(structure.unflatten(weights), Projection(*ones((2, 4096))), batch)

    shapes = [jax.ShapeDtypeStruct(weight.shape, weight.dtype) for weight in weights]
    assert lowers(loss, shapes, batch).out_avals[0].shape == ()


@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_weights(tmp_path, on_write, quick_compiling):
    checkpoints, stop_at = [], None

    def watch(draft, path):
        if path.match("finetuning/*/manifest.json"):
            manifest = json.loads(draft.read_text())
            if manifest["step"] == stop_at:
                raise KeyboardInterrupt
            checkpoints.append((manifest["step"], manifest["digest"]))

    def train(name):
        config = demo_config(tmp_path / name, finetune={"steps": 8, "checkpoint_every": 3})
        model = train_model(config, ["data.scenes=6", "features.size=64"])
        return model.scorer.encoder.backbone.arrays()

    on_write(watch)
    unbroken, layer = train("unbroken"), "blocks_10_project_kernel"
    assert (unbroken[layer] != load_backbone(BACKBONE).arrays()[layer]).any()
    first, checkpoints, stop_at = checkpoints, [], 6
    assert [step for step, _ in first] == [3, 6, 8]
    with pytest.raises(KeyboardInterrupt):
        train("broken")
    checkpoints, stop_at = [], None
    resumed = train("broken")
    assert checkpoints == first[1:]
    assert all(np.array_equal(resumed[name], unbroken[name]) for name in unbroken)
