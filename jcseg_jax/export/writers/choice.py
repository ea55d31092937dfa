"""Which writer an input gets."""

import math
from pathlib import Path, PurePosixPath

from jcseg_jax.config.limits import MAX_PIXELS
from jcseg_jax.data.rasters.headers import header_of
from jcseg_jax.data.rasters.maps import LARGE_MAP, Scene
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.errors import InputError
from jcseg_jax.export.writers.large_map import LargeMapWriter
from jcseg_jax.export.writers.map import MapWriter
from jcseg_jax.export.writers.order import Order
from jcseg_jax.export.writers.picture import Writer
from jcseg_jax.export.writers.stack import StackWriter
from jcseg_jax.model.pixel_scorer import PixelScorer
from jcseg_jax.runtime.extras import has, install_line
from jcseg_jax.runtime.progress import log


def writer_for(order: Order, source: Path, stem: PurePosixPath) -> Writer:
    file, scorer = Part.of(source).file, order.model.scorer
    if file == source and order.model.inputs.stack_in(source):
        return StackWriter(order, source, stem)
    if order.kind not in ("png", "geojson") or not header_of(file).is_map:
        return Writer(order, source, stem)
    if not has("rasterio"):
        log.warning(f"{source}: is a map, and its labels will have no place. {install_line('geo')}")
        return Writer(order, source, stem)
    scene = Scene(source)
    has_one_scale = isinstance(scorer, PixelScorer) and scorer.resolution.scale
    if math.prod(scene.shape) > MAX_PIXELS and not has_one_scale:
        raise InputError(
            f"{source}: has over {MAX_PIXELS:,} pixels, and this model would shrink it to the size "
            "of its training images. Train with pixels.scale set, and not with model: regions."
        )
    is_large = has_one_scale and math.prod(scene.shape) > LARGE_MAP
    return (LargeMapWriter if is_large else MapWriter)(order, source, stem, scene)
