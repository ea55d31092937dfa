"""Which format a folder is in."""

import contextlib

from jcseg_jax.config.data import DataSettings
from jcseg_jax.data.discovery.inventory import Inventory, format_of
from jcseg_jax.data.discovery.proposal import Proposal
from jcseg_jax.data.files import find_files
from jcseg_jax.data.formats import FORMATS
from jcseg_jax.errors import InputError

_SAMPLED_FILES = 20


def recognise(inventory: Inventory) -> tuple[str, Proposal] | None:
    for name, module in FORMATS.items():
        if proposal := module.recognise(inventory):
            return name, proposal
    return None


def format_advice(settings: DataSettings, found_examples: bool) -> str | None:
    """For data that has problems: a sentence, if it is in another format than the config's."""
    with contextlib.suppress(InputError, OSError):
        name = _format_of_labels(settings)
        if name is None and not found_examples and settings.root:
            inventory = Inventory(settings.folder)
            if settings.format == "folder" or not FORMATS[settings.format].recognise(inventory):
                name, _ = recognise(inventory) or (None, None)
        if name not in (None, settings.format):
            return (
                f"{settings.folder}: looks like the format '{name}', and data.format is "
                f"'{settings.format}'. Change that, or let `jcseg init` write the config."
            )
    return None


def _format_of_labels(settings: DataSettings) -> str | None:
    found: list[str] = []
    for split in settings.splits().values():
        path = settings.folder / (split.labels or split.images)
        files = find_files(path, (".json", ".xml", ".txt")) if path.is_dir() else [path]
        found += filter(None, map(format_of, files[:_SAMPLED_FILES]))
    return settings.format if settings.format in found else next(iter(found), None)
