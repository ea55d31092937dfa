"""What a model of a format without fingerprints was trained on, as far as its run tells."""

from contextlib import suppress
from pathlib import Path

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.fingerprints import Fingerprints
from jcseg_jax.data.loading import list_dataset
from jcseg_jax.data.reading import apply_reading
from jcseg_jax.data.repeats import fingerprints_of
from jcseg_jax.data.splitting import SplitRecord, pieces_of, side_of
from jcseg_jax.data.survey import survey
from jcseg_jax.errors import InputError
from jcseg_jax.export.run_config import config_of
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.training.run import Run

NOTHING_UNSEEN = (
    "data.test: is needed, with new images. The model was trained on these or on copies of them, "
    "so no training image is held out."
)
NOTHING_CLEARED = (
    "data.test: is needed, with new images. The model was saved without a record of its training "
    "images, and as far as its run tells, no training image is held out."
)
UNRECORDED = (
    " This model was saved without a record of its training images, so the figures hold only if "
    "it has not learned these."
)


def presumably_trained_on(
    run: Run, model: Segmenter, path: Path, record: SplitRecord | None
) -> Fingerprints:
    """All of `data.train` that the record does not clear, in its run's config or else in this."""
    configs = [run.config.data]
    with suppress(InputError, OSError):
        configs.insert(0, config_of(path).data)
    for settings in configs:
        with suppress(InputError, OSError):
            if len((found := _training_side(run, settings, model, record)).images):
                return found
    return Fingerprints.of([])


def _training_side(
    run: Run, settings: DataSettings, model: Segmenter, record: SplitRecord | None
) -> Fingerprints:
    settings = settings.model_copy(
        update={"test": None, "classes": settings.classes or model.classes}
    )
    dataset = list_dataset(settings, run.cache.root)
    examples = dataset.splits.get("train", [])
    cleared = {*record.test, *record.reserved} if record else set()
    dataset.splits = {"train": side_of(examples, pieces_of(examples) - cleared)}
    apply_reading(dataset, model.inputs.reading, insist=True)
    return fingerprints_of(survey(dataset)["train"])
