"""Which of the images are the slices of one stack."""

from contextlib import suppress
from typing import Any

from jcseg_jax.data.rasters.axes import Stack
from jcseg_jax.data.rasters.parts import Part
from jcseg_jax.data.rasters.stacks import slices_of, stack_in
from jcseg_jax.errors import InputError
from jcseg_jax.interactive.images import Images


def stacks_among(images: Images) -> list[dict[str, Any]]:
    """Each one's first image, and its axes with their sizes. The last axis runs fastest."""
    stacks: dict[int, Stack | None] = {0: images.stack}
    for index, part in enumerate(map(Part.named, images.files)):
        with suppress(InputError, OSError):  # Opening the image will tell.
            paths = slices_of(part.file) if part.slice == 0 else []
            if paths and images.files[index : index + len(paths)] == paths:
                stacks[index] = stack_in(part.file)
    return [
        {"first": first, "axes": stack.axes, "sizes": stack.sizes}
        for first, stack in stacks.items()
        if stack and len(stack) > 1
    ]
