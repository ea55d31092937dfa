"""What the values in predicted masks stand for."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from PIL import Image, ImageColor

from jcseg_jax.data.colours import palette


class Legend(NamedTuple):
    """The model's classes in its order, and then any that only corrections have.

    Attributes:
        names: The classes' names.
        values: What a mask holds for each. A class that has the void value is not listed.
        colours: As `#rrggbb`.
        background: The index of the class that has no objects, or -1.
        void: What a mask holds where its image has no data.
    """

    names: Sequence[str]
    values: Sequence[int]
    colours: Sequence[str]
    background: int
    void: int

    @classmethod
    def counting(cls, names: Sequence[str], background: int) -> Self:
        """The classes count from 0, and no-data is the highest value of 8 or 16 bits."""
        colours = [f"#{colour.tobytes().hex()}" for colour in palette(len(names))]
        void = 255 if len(names) < 256 else 65535
        return cls(names, list(range(len(names))), colours, background, void)

    @property
    def listed(self) -> list[int]:
        return [index for index, value in enumerate(self.values) if value != self.void]

    @property
    def table(self) -> np.ndarray:
        """The value of each label, where -1 is no-data."""
        values = [*self.values, self.void]
        return np.array(values, np.min_scalar_type(max(values)))

    @property
    def rgb(self) -> np.ndarray:
        return np.array([ImageColor.getrgb(colour) for colour in self.colours], np.uint8)

    @property
    def palette(self) -> np.ndarray:
        """The colour of each value, which is black if no class has it."""
        colours = np.zeros((max(self.values) + 1, 3), np.uint8)
        colours[self.table[self.listed]] = self.rgb[self.listed]
        return colours

    @property
    def names_by_value(self) -> dict[int, str]:
        return {self.values[index]: self.names[index] for index in self.listed}

    def labels(self, values: np.ndarray) -> np.ndarray:
        """The reverse of `table`, with -1 for any value that no class has."""
        labels = np.full(np.iinfo(self.table.dtype).max + 1, -1, np.int16)
        labels[self.table[self.listed]] = self.listed
        return labels[values]

    def picture(self, labels: np.ndarray) -> Image.Image:
        """A mask, in colours where 8 bits hold it."""
        values = self.table[labels]
        if max(*self.values, values.max()) > 255:
            return Image.fromarray(values)
        picture = Image.fromarray(values.astype(np.uint8))
        picture.putpalette(self.palette.tobytes().ljust(768, b"\0"))
        return picture

    def class_file(self) -> dict[str, Any]:
        """In the form that `data.classes` reads."""
        listed = ((self.names[i], self.values[i], self.colours[i]) for i in self.listed)
        return {"classes": [{"name": n, "value": v, "colour": c} for n, v, c in listed]}
