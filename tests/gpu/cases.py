"""What a GPU and a CPU must agree on. Each case gives named results, each with its tolerance."""

import jax
import numpy as np

from benchmarks.forests import generated
from benchmarks.random_weights import randomised, train_on_demo
from jcseg_jax import joint, selective_search
from jcseg_jax.backbones.registry import empty_backbone
from jcseg_jax.backbones.sam import decoder
from jcseg_jax.backbones.sam.encoder import ImageEncoder
from jcseg_jax.data.demo import scene
from jcseg_jax.features.encoder import Encoder
from jcseg_jax.heads.decoder.decoder import Decoder
from jcseg_jax.heads.registry import HEADS
from jcseg_jax.regions.encoder import RegionEncoder
from jcseg_jax.regions.proposals.forest import Forest
from tests.heads.tiles import NEW, training_set

# Products in TF32, which is a GPU's default, would miss FLOAT32. Descent amplifies any rounding.
EXACT, FLOAT32, BFLOAT16, LEARNED = 0, 1e-4, 2e-2, 5e-2
IMAGE = scene(1, 0)[0]


def core():
    # Scores and grids that are exact in binary round alike everywhere, and tie often.
    rows, packed = generated(64)
    best = np.round(np.stack([image.scores for image in rows]) * 64) / 64
    counts = np.stack([image.pixels for image in rows])
    tags = joint.Tags(counts.any(axis=1), np.indices(counts.shape[:2])[0])
    grids = np.arange(-12, -2), np.arange(-10, 10, 2)

    @jax.jit
    def from_starts(best, truth):
        return jax.vmap(lambda a: joint.calibrate(best, truth, a, 0, *grids))(np.float32([-7, -3]))

    for name, truth in {"masks": counts, "tags": tags}.items():
        found = from_starts(best, truth)
        yield f"calibration from {name}", np.stack([found.a, found.b]), EXACT
        yield f"loss from {name}", found.loss, FLOAT32
    nodes = packed.starts[1, 1]
    scores = packed.scores[packed.node_regions[:, :nodes]]
    yield "top-down maximum", joint.top_down_max(packed.parents[:, :nodes], scores), EXACT
    features, targets = best.reshape(-1, best.shape[2]), np.where(counts > 0, 1, -1)
    weights = joint.fit_svms(features, targets.reshape(features.shape), tolerance=1e-9)
    yield "SVMs", weights, 10 * FLOAT32


def heads():
    data, tile = training_set(), (NEW.plain, NEW.tile.heights)
    yield "untrained decoder", np.exp(Decoder._untrained(data).scores(*tile)), FLOAT32
    for kind, head in HEADS.items():
        yield f"labels of the {kind} head", head.fit(data).scores(*tile).argmax(axis=2), LEARNED


def default_backbone():
    """Up to the maps that are stored, whose bytes may round either way."""
    backbone = randomised(empty_backbone("dinov2_small_resnet18"), 0.5)
    each = Encoder(backbone).encode([IMAGE, IMAGE[::-1], IMAGE[:, ::-1]])
    for stride, *maps in zip(backbone.strides, *(maps.values() for maps in each), strict=True):
        yield f"DINOv2 and ResNet-18 at stride {stride}", np.stack(maps), BFLOAT16


def region_backbones():
    whole = selective_search(IMAGE)
    four = Forest(whole.superpixels % 4, np.array([[4, 4, 5, 5, 6, 6, 6]]))
    for name, gain in {"efficientnet_lite0": 1.25, "alexnet": 1.4, "vgg16": 1.4}.items():
        encoder = RegionEncoder(randomised(empty_backbone(name), gain), len(IMAGE))
        forest = four if name == "alexnet" else whole  # Each region passes all of AlexNet.
        (vectors,) = encoder.describe([IMAGE], [[forest]])
        # Place and shape would outweigh the network's features.
        from_network = vectors.shape[1] - encoder.descriptor.geometry_features
        yield f"regions of {name}", vectors[:, :from_network], FLOAT32


def sam():
    @jax.jit
    def outline(encoder, masks, image):
        kinds = np.int32([decoder.INSIDE, decoder.END])
        earlier = np.eye(len(image) // 4, dtype=np.float32)
        return masks(encoder(image), np.float32([[0.3, 0.6], [0, 0]]), kinds, earlier)

    networks = randomised(ImageEncoder(), 0.5), randomised(decoder.MaskDecoder(), 0.5)
    logits, quality = outline(*networks, np.tile(IMAGE, (2, 2, 1)))
    yield "SAM's outlines", logits, BFLOAT16
    yield "SAM's qualities", quality, BFLOAT16


def training():
    """The default with regions added, and then its labels for a picture of several tiles."""
    pixels = {"head": "decoder", "steps": 60, "scale": 1, "region_weight": 1}
    model, _ = train_on_demo(12, model="fused", pixels=pixels, features={"dimensions": 64})
    image, truth = map(np.hstack, zip(*(scene(1, index) for index in range(3)), strict=True))
    labels = model.predict(image)
    if (accuracy := np.mean(labels == truth)) < 0.8:
        raise AssertionError(f"The model labels only {accuracy:.0%} of the pixels rightly.")
    yield "labels after a whole training", labels, LEARNED
