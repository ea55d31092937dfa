"""Finds the splits of a format that has one annotation file for many images."""

from contextlib import suppress
from pathlib import Path

from jcseg_jax.config.data import SplitSettings
from jcseg_jax.data.discovery.inventory import Inventory
from jcseg_jax.data.discovery.proposal import Proposal, Splits, labels_of, propose_splits
from jcseg_jax.data.files import IMAGE_TYPES
from jcseg_jax.data.pairing.words import split_named
from jcseg_jax.data.shapes.catalogue import Parser, original_name
from jcseg_jax.data.shapes.renaming import RenamedImages
from jcseg_jax.errors import InputError


def propose_catalogues(inventory: Inventory, name: str, parse: Parser) -> Proposal | None:
    found: Splits = {}
    guesses, errors = [], []
    # One image of each name, since its folder is still to be found.
    renamed = RenamedImages(Path(), list({Path(p.name) for p in inventory.of_type(IMAGE_TYPES)}))

    def original(name: str) -> str:
        with suppress(InputError):
            return str(renamed.find(name) or original_name(name))
        return original_name(name)

    for path in inventory.in_format(name):
        try:
            catalogue = parse(inventory.root / path, None)
        except InputError as error:
            errors.append(error)
            continue
        subsets = {split_named(Path(subset)): f"{subset}/" for subset in sorted(catalogue.subsets)}
        for split, start in (subsets if len(subsets) > 1 else {split_named(path): ""}).items():
            names = [own for own in catalogue.drawings if own.startswith(start)]
            images = inventory.folder_of_images({*names, *map(original, names)}, path.parent, split)
            if images is None:
                guesses.append(f"The images that {path} names are not in the folder. Add them.")
            if split in found:
                guesses.append(f"{labels_of(found[split])} is used, and {path} is not.")
            found.setdefault(split, SplitSettings(images=images or path.parent, labels=path))
    if errors and not found:
        raise errors[0]
    return propose_splits(found, [*guesses, *(f"Not used: {error}" for error in errors)])
