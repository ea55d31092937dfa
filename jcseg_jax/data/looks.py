"""A few numbers on how an image looks, by which a model knows those unlike its training images."""

import json
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy
from pydantic import Field

from jcseg_jax.config.base import Settings
from jcseg_jax.data.image_reading import MOST_AS_COLOURS, ImageReading
from jcseg_jax.data.rasters.intensity import sample_of
from jcseg_jax.data.rasters.raster import Raster
from jcseg_jax.data.rendering import Rendering

_SAMPLED_PIXELS, _LEVELS = 1 << 13, (0.005, 0.5, 0.995)
_USUAL = (0.02, 0.98)  # The training images between these quantiles make a trait's usual range.
_DARKNESS = 16  # Added before a logarithm, so that the noise in black does not count.
_FAR = 4  # pixels: the distance with which that to the next pixel is compared


class Trait(NamedTuple):
    below: str
    above: str
    margin: float  # that an image may lie beyond the usual range


# All are logarithms or ratios.
TRAITS = {
    "black": Trait("", "paler", 0.35),
    "grey": Trait("darker", "brighter", 0.25),
    "white": Trait("darker", "brighter", 0.2),
    "contrast": Trait("flatter", "", 0.3),
    "red": Trait("in other colours", "in other colours", 0.08),
    "green": Trait("in other colours", "in other colours", 0.06),
    "colour": Trait("greyer", "more colourful", 0.45),
    "grain": Trait("blurrier", "noisier", 0.1),
}


class Look(NamedTuple):
    traits: np.ndarray  # in the order of `TRAITS`, with NaN for one that is unknown
    # For each band of over 8 bits: its low, middle and high value, leaving out zeros; whether
    # neighbours are alike, which in an empty or a dark part they are not; and if it has fractions.
    bands: np.ndarray  # (bands, 5)

    def without_grain(self) -> Self:
        """For an image whose pixels are not those that the model will see."""
        return self._replace(traits=np.append(self.traits[:-1], np.nan))

    def as_json(self) -> str:
        return json.dumps([self.traits.tolist(), self.bands.tolist()])

    @classmethod
    def of_json(cls, text: str) -> Self:
        traits, bands = json.loads(text)
        return cls(np.array(traits), np.reshape(bands, (-1, 5)))


def look_of(image: Rendering) -> Look:
    colours, near, far = _neighbours(Raster(image.rgb, missing=image.missing))
    traits = np.full(len(TRAITS), np.nan)
    if len(colours := np.asfortranarray(colours.compress(np.isfinite(colours[:, 0]), axis=0))):
        greys = np.log(np.quantile(colours.mean(axis=1), _LEVELS) + _DARKNESS)
        contrast = np.log(greys[2] - greys[0] + 0.1)
        red, green, blue = np.log(colours.mean(axis=0) + _DARKNESS)
        colour = np.log(np.ptp(colours, axis=1).mean() / (colours.mean() + _DARKNESS) + 0.02)
        is_native = image.extent == image.shape and far.sum() > 1
        grain = np.log(near.sum() / far.sum() + 0.01) if is_native else np.nan
        hues = np.array([red - blue, green - (red + blue) / 2, colour])
        # Colours that are mixed from many bands swing with the classes in view.
        hues *= np.nan if len(image.curves) > MOST_AS_COLOURS else 1
        traits = np.array([*greys, contrast, *hues, grain])
    if image.values is None or image.values.dtype == np.uint8:
        return Look(traits, np.zeros((0, 5)))
    stored = Raster(image.values, no_data=image.no_data, missing=image.missing)
    values, near, _ = _neighbours(stored)
    return Look(traits, np.array([*map(_band_facts, values.T, near)]))


class Appearance(Settings):
    """What the training images looked like."""

    traits: dict[str, tuple[float, float]] = Field(default_factory=dict)  # the range of each
    levels: tuple[tuple[float, float, float], ...] = ()  # each band's low, middle and high value

    @classmethod
    def of(cls, looks: Sequence[Look]) -> Self:
        columns = zip(TRAITS, np.transpose([look.traits for look in looks]), strict=True)
        sides = np.array([-1, 1]) * (1 + 2 / len(looks))  # A few images show little of the range.
        traits = {
            name: tuple((np.nanquantile(values, _USUAL) + sides * TRAITS[name].margin).tolist())
            for name, values in columns
            if np.isfinite(values).any()
        }
        count = max(len(look.bands) for look in looks)
        facts = np.array([look.bands for look in looks if len(look.bands) == count])
        return cls(traits=traits, levels=tuple(map(_joined_levels, facts.swapaxes(0, 1))))

    @classmethod
    def of_middling(cls, looks: Sequence[Look]) -> Self:
        """Of the images with large values but not the largest, which any odd ones are not among."""
        looks = [look for look in looks if np.isfinite(look.bands).any()]
        looks.sort(key=lambda look: np.nanmax(abs(look.bands[:, :3])))
        middle = len(looks) // 2
        return cls.of(looks[middle : middle + 1 + len(looks) // 4]) if looks else cls()

    @classmethod
    def of_reading(cls, reading: ImageReading) -> Self:
        """As much as the curves tell."""
        curves = reading.curves if reading.is_deep else ()
        return cls(levels=tuple((knots[0], knots[len(knots) // 2], knots[-1]) for knots in curves))

    def drift(self, look: Look) -> list[str]:
        """Words for the ways in which an image is unlike the training images."""
        words = []
        for (name, trait), value in zip(TRAITS.items(), look.traits, strict=True):
            low, high = self.traits.get(name, (-np.inf, np.inf))
            words += [trait.below] * int(value < low) + [trait.above] * int(value > high)
        if not any(words) and self.levels and len(look.bands) == len(self.levels):
            # Colours that are mixed from many bands hide what clouds or a season do to one.
            (low, middle, high), (least, _, most) = look.bands.T[:3], np.transpose(self.levels)
            excess = np.maximum(least - low, high - most)
            is_new = (middle < least) | (middle > most) | (excess > 2 * (most - least))
            bands = np.flatnonzero(is_new & (least < most)) + 1
            words += [f"with new values in band {band}" for band in bands[:1]]
            blank = np.flatnonzero(np.isnan(middle) & (least < most)) + 1
            words += [f"blank in band {band}" for band in blank[:1] if np.isfinite(middle).any()]
        return [word for word in dict.fromkeys(words) if word]

    def misfit(self, look: Look, slack: float = 1) -> str | None:
        """Why the values cannot be meant as training's were, if that is so, and what to do.

        A dark or a bright part of a scene must pass, so this takes most bands being far off, or one
        being absurdly or inexplicably so. `slack` multiplies how far.
        """
        if len(look.bands) != len(self.levels) or not self.levels:
            return None
        trained = np.array(self.levels)
        varies = (trained[:, 0] < trained[:, 2]) & (look.bands[:, 0] < look.bands[:, 2])
        if not varies.any():
            return None
        if slack == 1 and _fits_in_another_order(look.bands[:, :3], trained):
            return (
                "its bands have the training images' values only in another order. Put them in the "
                "same order, or name them as in training."
            )
        off, absurd = (_is_off(look.bands, trained, far) & varies for far in (slack, 25 * slack))
        is_far = off.sum() >= 0.7 * varies.sum() or absurd.any()
        if is_far or _is_alone(off, look.bands, trained):
            band = int(np.argmax(absurd if absurd.any() else off))
            (low, middle, high), (least, usual, most) = look.bands[band, :3], trained[band]
            factor = usual / middle
            is_factor = bool(is_far and factor > 0 and not 1 / 4 < factor < 4)
            return (
                f"band {band + 1} holds values from {low:.4g} to {high:.4g}, and in the training "
                f"images from {least:.4g} to {most:.4g}. Convert it to their units"
                + f" (a factor of roughly {float(f'{factor:.1g}'):g} would fit)" * is_factor
                + ", or state its scale and offset in the file."
            )
        return None


def _is_off(given: np.ndarray, trained: np.ndarray, far: float) -> np.ndarray:
    (low, middle, high, is_smooth, has_fractions), (least, usual, most) = given.T, trained.T
    peak, top = np.maximum(-low, high), np.maximum(-least, most)
    reach = far**2 * (most - least) / 2
    larger = (peak > 6 * far * top) & (abs(middle) > 6 * far * abs(usual)) & (low > 4 * least)
    # An exposure can dim a picture far more than any light dims a calibrated scene of many bands.
    dimmed = far * (6 if len(given) > MOST_AS_COLOURS else 12)
    smaller = (peak < top / dimmed) & (abs(middle) < np.minimum(usual / dimmed, least / 2 / far))
    # Whole numbers never were shares of 1, however little structure these have.
    is_share = (has_fractions > 0) & (low > -0.25 * high) & (high < 1.5) & (usual > 20 * far)
    below = (is_smooth > 0) & (smaller | (high < least - reach))
    return np.asarray(larger | (low > most + reach) | below | is_share)


def _is_alone(off: np.ndarray, given: np.ndarray, trained: np.ndarray) -> bool:
    """Whether a steady band, such as a temperature, is off while the many others are as usual."""
    middle, (least, _, most) = given[:, 1], trained.T
    others_fit = not ((middle < least) | (middle > most))[~off].any()
    is_steady = (least > 0.6 * most)[off].all()
    return bool(len(off) > MOST_AS_COLOURS and off.sum() == 1 and is_steady and others_fit)


def _fits_in_another_order(given: np.ndarray, trained: np.ndarray) -> bool:
    (lows, middles, highs), (least, _, most) = np.nan_to_num(given).T[..., None], trained.T
    outside = np.maximum(least - middles, middles - most)
    if not (off := np.sum(outside.diagonal() > (most - least) / 2)):
        return False
    misfits = outside > 0
    if off == 1:  # A stain may just be absent, so all values must fit and not only the middle.
        misfits |= np.maximum(least - lows, highs - most) > (most - least) / 4
    return not misfits[scipy.optimize.linear_sum_assignment(misfits)].any()


def _neighbours(raster: Raster) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A sample of pixels, and each band's mean difference from those 1 and `_FAR` to the right."""
    width = raster.values.shape[1]
    starts = (0, 1, _FAR) if width > 2 * _FAR else (0, 0, 0)
    crops = (raster.crop(np.s_[:, left : width - starts[2] + left]) for left in starts)
    # NumPy reduces a few long columns far faster than many short rows.
    sample, *others = (np.asfortranarray(sample_of(crop, _SAMPLED_PIXELS)) for crop in crops)
    steps = [abs(other - sample) for other in others]
    near, far = (np.nansum(step, axis=0) / np.isfinite(step).sum(axis=0).clip(1) for step in steps)
    return sample, near, far


def _band_facts(values: np.ndarray, step: float) -> np.ndarray:
    """Zero is left out, since it often fills a border without the file saying so."""
    values = values[np.isfinite(values)]
    if not values.any():
        return np.full(5, np.nan)
    is_smooth = step < np.abs(values - values.mean()).mean()
    levels = np.quantile(values[values != 0], _LEVELS, method="nearest")
    return np.array([*levels, is_smooth, (values % 1).any()])


def _joined_levels(facts: np.ndarray) -> tuple[float, float, float]:
    facts = facts[np.isfinite(facts[:, 0])]
    if not len(facts):
        return 0, 0, 0
    return float(facts[:, 0].min()), float(np.median(facts[:, 1])), float(facts[:, 2].max())
