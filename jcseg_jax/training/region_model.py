"""The stages of `model: regions`, the paper's method."""

from collections.abc import Sequence

from jcseg_jax.backbones.backbone import Backbone
from jcseg_jax.data.survey import CheckedExample
from jcseg_jax.model.saving import Calibrated
from jcseg_jax.regions.scorer import RegionScorer
from jcseg_jax.supervision.known import supervision_of
from jcseg_jax.training.calibrating import calibrate_regions, refuse_unknowable
from jcseg_jax.training.regions.finetuning import Batches, finetune
from jcseg_jax.training.regions.images import RegionImage
from jcseg_jax.training.regions.split import prepare
from jcseg_jax.training.regions.svms import fit_svms
from jcseg_jax.training.regions.vectors import VectorCache, canvas_size, fit_encoder
from jcseg_jax.training.run import Run


def train_region_model(
    run: Run, backbone: Backbone, examples: Sequence[CheckedExample], classes: list[str]
) -> tuple[RegionScorer, Calibrated]:
    items = [RegionImage(checked, run.config.regions, run.cache) for checked in examples]
    known = supervision_of(examples, run.devices.gather_images)
    refuse_unknowable(run.config.calibration, known)
    backbone = tuned(run, backbone, examples)
    with run.timed("projection"):
        encoder = fit_encoder(run, backbone, canvas_size(run, items), items)
    with run.timed("features"):
        split = prepare(items, VectorCache(encoder), "train", run.config.svm.samples == "paper")
    with run.timed("svm"):
        svms = fit_svms(run, split)
    run.resolved["svm.rounds"] = int(svms["rounds"])
    with run.timed("calibration"):
        calibrated = calibrate_regions(run, split, svms, classes, not known.scribbled)
    return RegionScorer(run.config.regions, encoder, svms["weights"]), calibrated


def tuned(run: Run, backbone: Backbone, examples: Sequence[CheckedExample]) -> Backbone:
    """The backbone after `finetune.steps` on the examples' regions."""
    if not run.config.finetune.steps:
        return backbone
    items = [RegionImage(checked, run.config.regions, run.cache) for checked in examples]
    with run.timed("projection"):
        encoder = fit_encoder(run, backbone, canvas_size(run, items), items)
    with run.timed("finetune"):
        return finetune(run, encoder, Batches(run, encoder, items))["backbone"]
