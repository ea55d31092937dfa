"""SAM against `transformers`, with the published weights."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.peers.sam import Reference
from jcseg_jax import Session
from jcseg_jax.backbones import transformer
from jcseg_jax.backbones.sam.outliner import SOURCE, Outliner, Prompt
from jcseg_jax.data.demo import scene

CLICK, BOX = Prompt([(150, 70)]), (20, 110, 160, 250)


def downloaded(hub):
    script = f"from jcseg_jax.backbones.sources import OnHub; print({SOURCE!r}.fetch())"
    return Path(subprocess.check_output([sys.executable, "-c", script], env=hub, text=True).strip())


def answers(outliner, weights):
    """For each kind of prompt: our logits and qualities, and then the reference's."""
    reference = Reference(weights)
    reference.model.mask_decoder.dynamic_multimask_via_stability = False
    picture = np.asarray(Image.fromarray(scene(0, 0)[0]).resize((300, 200)))
    view = outliner.encode(picture)
    reference.encode(picture)
    correction = CLICK._replace(outside=[(9, 9)], earlier=outliner.decode(view, CLICK)[0][2])
    for prompt in CLICK, Prompt(box=BOX), Prompt([(90, 180)], box=BOX), correction:
        expected = reference.decode(prompt, several=False), reference.decode(prompt)
        yield *outliner.decode(view, prompt), *map(np.concatenate, zip(*expected, strict=True))


def test_without_rounding_the_networks_match(hub, monkeypatch):
    monkeypatch.setattr(transformer, "_rounded", lambda x: x)
    monkeypatch.setattr(transformer.Dense, "freeze", lambda _: None)
    weights = downloaded(hub)
    for logits, quality, expected, expected_quality in answers(Outliner(weights), weights):
        np.testing.assert_allclose(quality, expected_quality, atol=1e-3)
        np.testing.assert_allclose(logits, expected, atol=0.02)
        assert expected.std() > 2


def test_sam_from_a_folder_matches_and_outlines_a_small_object_in_a_large_image(hub, lowered):
    weights = downloaded(hub)
    for logits, _, expected, _ in answers(Outliner.load(weights.parent), weights):
        # Rounding to bfloat16 may change only pixels of which SAM is in doubt.
        differs = (logits > 0) != (expected > 0)
        assert differs.mean() < 0.01 and (np.abs(expected[differs]) < 1).all()

    lowered.clear()
    rows, columns = np.ogrid[:1500, :2000]
    disc = np.hypot(rows - 700, columns - 1300) < 7
    noise = np.random.default_rng(0).integers(0, 300, disc.shape)
    image = (1000 + 3000 * disc + noise).astype(np.uint16)
    session = Session([image], [], recipe="fast", features={"weights": str(weights.parent)})
    best = session.outline(0, [(700, 1300)], [(700, 1330), (660, 1300)])[0]
    assert (best & disc).sum() / (best | disc).sum() > 0.8
    assert "sam" not in lowered
