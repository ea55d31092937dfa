"""Every backbone by name, with its published weights. No other weights ever stand in for them."""

import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from jcseg_jax.backbones.backbone import Backbone
from jcseg_jax.backbones.classic import AlexNet, Vgg16
from jcseg_jax.backbones.dinov2 import SMALL, Architecture, Dinov2
from jcseg_jax.backbones.efficientnet import EfficientNetLite
from jcseg_jax.backbones.function import FunctionBackbone, Outputs
from jcseg_jax.backbones.pair import Pair
from jcseg_jax.backbones.pretrained import Pretrained, find_pretrained
from jcseg_jax.backbones.resnet import ResNet18
from jcseg_jax.backbones.sources import AtAddress, FromUser, OnHub, UnavailableError, address_of
from jcseg_jax.backbones.weight_files import fill
from jcseg_jax.config.base import Settings
from jcseg_jax.errors import InputError, suggestion
from jcseg_jax.runtime.forks import refuse_forked


class Part(NamedTuple):
    """A network with one file of weights."""

    build: Callable[[], Backbone]
    source: OnHub | AtAddress | FromUser | Pretrained
    mirror: AtAddress | None = None  # the same weights, for where the hub is out of reach

    def fetch(self, cache: Path | None) -> Path:
        try:
            return self.source.fetch(cache)
        except UnavailableError:
            if self.mirror is None:
                raise
            return self.mirror.fetch(cache)


def _larger_lite(version: int, width: float, depth: float) -> Part:
    source = FromUser(f"timm/tf_efficientnet_lite{version}.in1k")
    return Part(partial(EfficientNetLite, width, depth), source)


def _torchvision(name: str, sha256_prefix: str) -> AtAddress:
    url = f"https://download.pytorch.org/models/{name}-{sha256_prefix}.pth"
    return AtAddress(url, sha256_prefix)


_LITE0 = OnHub(
    "timm/efficientnet_lite0.ra_in1k",
    "29046ba6cc39eacfd5c7e6ffc1ae6188cfaa7609",
    "96c33bc4ce15e6f834b0f7da41d4bae33547fff1e88e0ba1e812a148693d5dd4",
)
_RESNET18 = OnHub(
    "timm/resnet18.a1_in1k",
    "491b427b45c94c7fb0e78b5474cc919aff584bbf",
    "80c49dee3da4822c009c5a7fe591e9223c5a2cfcf95a4067ca4dfb5a7b89c612",
)
_DINOV2_SMALL = OnHub(
    "facebook/dinov2-small",
    "ed25f3a31f01632728cabb09d1542f84ab7b0056",
    "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1",
)
_DINOV2_BASE = OnHub(
    "facebook/dinov2-base",
    "f9e44c814b77203eaa57a6bdbbd535f21ede1415",
    "d73036b56966966d07975d696bde331762f37297e2f095de8cea0040c3aa0841",
)
_VGG16 = OnHub(
    "timm/vgg16.tv_in1k",
    "b8d8aa2dd860af9233c8c67385a8097fd6c35d3f",
    "57b026918159a6bf9faf8405c3a551903768e7138989d9c6224a14227203fad8",
)
_FIRST_STAGES = Part(ResNet18, _RESNET18)
_BASE = Architecture(hidden_size=768, num_attention_heads=12)


def _coarse(architecture: Architecture) -> Dinov2:
    depth = architecture.num_hidden_layers
    return Dinov2(architecture, tuple(sorted({max(depth // 2, 1), depth})), spacing=24)


# One part, or the CNN and the transformer of a `Pair`. Saved models depend on every entry.
BACKBONES: dict[str, tuple[Part, ...]] = {
    "dinov2_small_resnet18": (_FIRST_STAGES, Part(partial(_coarse, SMALL), _DINOV2_SMALL)),
    "dinov2_base": (_FIRST_STAGES, Part(partial(_coarse, _BASE), _DINOV2_BASE)),
    "dinov2_small": (Part(EfficientNetLite, _LITE0), Part(Dinov2, _DINOV2_SMALL)),
    "efficientnet_lite0": (Part(EfficientNetLite, _LITE0),),
    "efficientnet_lite1": (_larger_lite(1, 1.0, 1.1),),
    "efficientnet_lite2": (_larger_lite(2, 1.1, 1.2),),
    "alexnet": (Part(AlexNet, _torchvision("alexnet-owt", "7be5be79")),),
    "vgg16": (Part(Vgg16, _VGG16, _torchvision("vgg16", "397923af")),),
}


def load_backbone(
    name: str | os.PathLike[str] = "efficientnet_lite0",
    weights: str | os.PathLike[str] | None = None,
    *,
    revision: str | None = None,
    cache: str | os.PathLike[str] | None = None,
) -> Backbone:
    """A backbone with its published weights, or with those at `weights`.

    Args:
        name: One from docs/configuration.md. With a slash, it is a DINOv2's folder or its
            repository on Hugging Face, which is paired with ResNet-18's first stages.
        weights: A `.pth` or safetensors file, which for a pair is the transformer's. Or a folder
            with the files that would otherwise be downloaded from Hugging Face.
        revision: That repository's branch, tag or commit.
        cache: Where torchvision's files are downloaded to.

    Example:
        >>> load_backbone("efficientnet_lite0").strides
        (2, 4, 8, 16, 32)
    """
    refuse_forked()
    name, parts, architecture = _find(name, revision)
    given = Path(weights) if weights else None

    def file_of(part: Part) -> Path:
        if given and given.is_dir() and isinstance(part.source, OnHub):
            return part.source.find_in(given)
        is_given = given and part is parts[-1] and not (architecture and given.is_dir())
        return given if given and is_given else part.fetch(Path(cache) if cache else None)

    try:
        networks = [fill(part.build(), file_of(part), name) for part in parts]
        return _joined(name, networks, architecture)
    except UnavailableError as error:
        on_hub = [part.source for part in parts if isinstance(part.source, OnHub)]
        addresses = [address_of(source.repository, source.revision) for source in on_hub]
        raise UnavailableError(
            f"{error} Try again later. To work offline, set features.weights to a folder that "
            "holds what another machine has downloaded from:\n  " + "\n  ".join(addresses)
        ) from None


def _find(
    name: str | os.PathLike[str], revision: str | None
) -> tuple[str, tuple[Part, ...], Architecture | None]:
    if not isinstance(name, str) or "/" in name or os.sep in name:
        source = find_pretrained(os.fspath(name), revision)
        architecture = source.architecture()
        transformer = Part(partial(_coarse, architecture), source)
        return source.name, (_FIRST_STAGES, transformer), architecture
    if name not in BACKBONES:
        raise InputError(
            f"There is no backbone '{name}'. {suggestion(name, BACKBONES)} A folder needs a slash, "
            f"as in ./{name}, and a function must be given in Python."
        )
    if revision:
        raise InputError(f"features.revision: {name} has only one. Remove it.")
    return name, BACKBONES[name], None


def empty_backbone(name: str, saved: Mapping[str, Any] | None = None) -> Backbone:
    """To be filled by `restore`. `saved` is its `architecture`, if it has one."""
    if saved is None:
        return _joined(name, [part.build() for part in BACKBONES[name]], None)
    if saved["model_type"] == "function":
        return _joined(name, [FunctionBackbone(outputs := Outputs(**saved))], outputs)
    architecture = Architecture(**saved)
    return _joined(name, [_FIRST_STAGES.build(), _coarse(architecture)], architecture)


def _joined(name: str, networks: list[Backbone], architecture: Settings | None) -> Backbone:
    backbone = Pair(*networks) if networks[1:] else networks[0]
    backbone.name, backbone.architecture = name, architecture
    return backbone
