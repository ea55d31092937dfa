"""The trained model: load, save and predict."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
from PIL import Image

from jcseg_jax.calibration.calibration import Calibration, check_version, from_json, to_json
from jcseg_jax.calibration.propagation import best_class, propagate
from jcseg_jax.config.settings import RegionSettings
from jcseg_jax.data.images import read_image, resize_labels, shrink_image, to_rgb
from jcseg_jax.errors import InputError, suggestion
from jcseg_jax.features.encoder import RegionEncoder
from jcseg_jax.features.projection import Projection
from jcseg_jax.features.weights import ARCHITECTURES
from jcseg_jax.regions import Forest, selective_search, single_scale
from jcseg_jax.runtime.compiler import keep_compilations
from jcseg_jax.store import checkpoint
from jcseg_jax.store.cache import default_directory

# The version covers what the arrays mean too: how regions are found, pooled and scored.
FORMAT_VERSION = 1
CALIBRATIONS = ("uncalibrated", "platt", "joint")
_BACKBONE = "backbone_"


def find_regions(image: np.ndarray, settings: RegionSettings) -> Forest:
    """The regions of an image that is already within `settings.max_side`."""
    search = selective_search if settings.method == "selective_search" else single_scale
    return search(image, scale=settings.scale, sigma=settings.sigma, min_size=settings.min_size)


def region_scores(vectors: np.ndarray, svms: np.ndarray) -> np.ndarray:
    """(regions, classes). Not in JAX, which would compile once for each number of regions."""
    return vectors.astype(np.float32) @ svms[:, :-1].T + svms[:, -1]


def model_folder(run: str | os.PathLike[str]) -> Path:
    return Path(run) / "model"


@dataclass(frozen=True, eq=False, repr=False)
class Segmenter:
    """A trained model. Get one from `train_model` or `Segmenter.load`.

    Attributes:
        classes: The names that predicted indices stand for.
        calibrations: `uncalibrated`, `platt` and `joint`.
    """

    classes: list[str]
    calibrations: dict[str, Calibration]
    _regions: RegionSettings
    _backbone_name: str
    _encoder: RegionEncoder
    _svms: np.ndarray

    def predict(
        self, image: np.ndarray | Image.Image | str | os.PathLike[str], calibration: str = "joint"
    ) -> np.ndarray:
        """The class index of each pixel, (H, W), for an array, a Pillow image or a file."""
        if calibration not in self.calibrations:
            raise InputError(
                f"There is no calibration '{calibration}'. {suggestion(calibration, CALIBRATIONS)}"
            )
        pixels = read_image(Path(image)) if isinstance(image, str | os.PathLike) else to_rgb(image)
        small = shrink_image(pixels, self._regions.max_side)
        forest = find_regions(small, self._regions)
        scores = region_scores(self._encoder.describe([small], [forest])[0], self._svms)
        (best,) = propagate([(forest.parents, scores[forest.node_regions], forest.num_superpixels)])
        chosen = self.calibrations[calibration]
        labels = best_class(best, chosen.a, chosen.b).astype(np.int32)
        return resize_labels(labels[forest.superpixels], pixels.shape)

    def save(self, run: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes `run/model`, which holds all that prediction needs and can be moved."""
        encoder = self._encoder
        assert encoder.projection is not None
        manifest = {
            "format_version": FORMAT_VERSION,
            "classes": self.classes,
            "regions": self._regions.model_dump(),
            "backbone": self._backbone_name,
            "size": encoder.size,
            "calibrations": {name: to_json(one) for name, one in self.calibrations.items()},
        }
        arrays = {_BACKBONE + name: array for name, array in encoder.backbone.arrays().items()}
        arrays |= {"svms": self._svms, **encoder.projection._asdict()}
        checkpoint.save(model_folder(run), manifest, arrays, overwrite=overwrite)

    @classmethod
    def load(cls, run: str | os.PathLike[str]) -> Self:
        """The model in a run's folder, or in its `model` folder."""
        folder = Path(run) if checkpoint.exists(Path(run)) else model_folder(run)
        if not checkpoint.exists(folder):
            raise InputError(f"{run}: holds no trained model. Give the `output` folder of a run.")
        manifest = checkpoint.read_manifest(folder)
        check_version(manifest.get("format_version"), FORMAT_VERSION, folder)
        keep_compilations(default_directory())
        arrays = checkpoint.read_arrays(folder, manifest)
        try:
            backbone = ARCHITECTURES[manifest["backbone"]]()
            backbone.restore({name.removeprefix(_BACKBONE): a for name, a in arrays.items()})
            projection = Projection(arrays["mean"], arrays["matrix"])
            calibrations = {
                name: Calibration(**from_json(manifest["calibrations"][name], folder))
                for name in CALIBRATIONS
            }
            lengths = {len(one.a) for one in calibrations.values()} | {len(manifest["classes"])}
            if lengths != {len(arrays["svms"])}:
                raise ValueError("the numbers of classes differ")
            return cls(
                list(manifest["classes"]),
                calibrations,
                RegionSettings(**manifest["regions"]),
                manifest["backbone"],
                RegionEncoder(backbone, int(manifest["size"]), projection),
                arrays["svms"],
            )
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{folder}: its manifest is damaged ({error}). Copy it again."
            ) from None
