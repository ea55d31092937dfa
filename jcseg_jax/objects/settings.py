"""What a model has learned of its objects' shapes."""

from pydantic import Field, NonNegativeInt, PositiveFloat

from jcseg_jax.config.base import Settings


class Splitting(Settings):
    """The defaults serve where the training masks do not number their objects."""

    smoothing: float = Field(default=1.0, ge=0, le=100)  # of the distance to the border, in pixels
    prominence: float = Field(default=0.15, ge=0, le=100)  # of a peak that is an object
    min_area: NonNegativeInt = 0  # of an object or a hole
    speck_area: NonNegativeInt = 0  # below which an object may be a speck beside larger ones
    elliptic: bool = True  # whether a cut must leave pieces that are more like ellipses
    radius: float = Field(default=0, ge=0)  # of a typical object, in pixels
    shard_misfit: PositiveFloat | None = None  # the share of their area above which pieces gather
    # Where only some objects were outlined, their classes. No others are split, and none cleaned.
    classes: tuple[NonNegativeInt, ...] = ()
