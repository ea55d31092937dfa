"""What the config beside a saved model tells of its data."""

from dataclasses import replace
from pathlib import Path

from jcseg_jax.config.files import validate
from jcseg_jax.config.settings import Config
from jcseg_jax.data.documents import parsing, read_json
from jcseg_jax.data.loading import list_dataset
from jcseg_jax.data.survey import refuse_problems
from jcseg_jax.errors import InputError
from jcseg_jax.model.saving import run_folder
from jcseg_jax.model.segmenter import Segmenter
from jcseg_jax.store.cache import default_directory


def config_of(run: Path) -> Config:
    with parsing(path := run_folder(run) / "config.json", "as a config"):
        return validate(Config, read_json(path, None))


def with_mask_style(model: Segmenter, run: Path) -> Segmenter:
    """The model as it is, or else with the style of the data that its run's config names."""
    if model.mask_style is not None:
        return model
    try:
        config = config_of(run)
        dataset = list_dataset(config.data, config.cache or default_directory())
        refuse_problems(dataset, most=1)
        if dataset.classes != model.classes:
            raise InputError("its data has other classes by now")
    except InputError as error:
        raise InputError(
            f"{run}: was saved without the values of its training masks, and they cannot be looked "
            f"up ({error}). Train it again, or use --format png."
        ) from None
    return replace(model, mask_style=dataset.mask_style())
