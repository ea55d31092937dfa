"""A DINOv2 as `transformers` saves it, in a folder or on the Hugging Face Hub.

Only its two files of settings and its weights are read. No code of it is fetched or run.
"""

import re
from pathlib import Path
from typing import Any, NamedTuple

from jcseg_jax.backbones.dinov2 import Architecture
from jcseg_jax.backbones.sources import cause_of
from jcseg_jax.config.files import validate
from jcseg_jax.data.documents import read_json
from jcseg_jax.errors import InputError

_CONFIG, _PREPROCESSING = "config.json", "preprocessor_config.json"
_WEIGHTS = ("model.safetensors", "pytorch_model.bin")
_REPOSITORY = re.compile(r"\w[\w.-]*/[\w.-]+")


class Pretrained(NamedTuple):
    folder: Path
    repository: str | None = None  # if the folder is in the hub's cache, and named by its commit

    @property
    def name(self) -> str:
        """With a slash, unlike any in the registry. A shared model tells no more of the path."""
        return self.repository or f"./{self.folder.resolve().name}"

    def architecture(self) -> Architecture:
        source = self.repository or self.folder
        if not (config := self._settings(_CONFIG)):
            raise InputError(f"{source}: has no {_CONFIG}. Save the model with save_pretrained.")
        if (kind := config.get("model_type")) not in ("dinov2", "dinov2_with_registers"):
            raise InputError(
                f"{source}: is no DINOv2 of `transformers`, as its model_type is {kind!r}. Any "
                "other network can be given as a function: see docs/experiments.md."
            )
        preprocessing = self._settings(_PREPROCESSING)
        colours = {key: preprocessing.get(key) for key in ("image_mean", "image_std")}
        if preprocessing.get("do_normalize") is False:
            colours = {"image_mean": [0, 0, 0], "image_std": [1, 1, 1]}
        known = Architecture.model_fields
        values = {k: v for k, v in (config | colours).items() if k in known and v is not None}
        return validate(Architecture, values, f"{source}: ")

    def fetch(self, cache: Path | None = None) -> Path:
        for name in _WEIGHTS:
            if self.repository and not (self.folder / name).is_file():
                _download(self.repository, self.folder.name, name)
            if (self.folder / name).is_file():
                return self.folder / name
        raise InputError(
            f"{self.repository or self.folder}: found no {' or '.join(_WEIGHTS)}. The weights "
            "must be one file, so save them with a larger max_shard_size if they are in parts."
        )

    def _settings(self, name: str) -> dict[str, Any]:
        content = read_json(path, None) if (path := self.folder / name).is_file() else {}
        return content if isinstance(content, dict) else {}


def find_pretrained(name: str, revision: str | None) -> Pretrained:
    """A folder goes before a repository of the same name, as in `transformers`."""
    if Path(name).is_dir():
        if revision:
            raise InputError("features.revision: a folder has no revisions. Remove it.")
        return Pretrained(Path(name))
    if not _REPOSITORY.fullmatch(name):
        raise InputError(f"features.backbone: {name} is no folder. Give the one with {_CONFIG}.")
    return Pretrained(_download(name, revision, _CONFIG, _PREPROCESSING), name)


def _download(repository: str, revision: str | None, *files: str) -> Path:
    """Those of the files that it has. Without a network, the hub's cache answers."""
    import huggingface_hub as hub  # Slow to import.

    try:
        return Path(hub.snapshot_download(repository, revision=revision, allow_patterns=[*files]))
    except Exception as error:  # The hub's errors have no common type.
        raise InputError(
            f"features.backbone: {repository} is no folder, and could not be downloaded from "
            f"Hugging Face ({cause_of(error)}). Check the name. To work offline, give a folder "
            f"with its {_CONFIG}, {_PREPROCESSING} and {_WEIGHTS[0]}."
        ) from None
