"""The image files that a command's paths stand for."""

from collections.abc import Sequence
from pathlib import Path

from jcseg_jax.data.files import IMAGE_TYPES, find_files, is_broken_link, real_path
from jcseg_jax.data.pairing.strays import UNREADABLE_TYPES
from jcseg_jax.errors import InputError, abridged
from jcseg_jax.runtime.progress import log


def find_images(inputs: Sequence[Path], output: Path | None = None) -> tuple[list[Path], list[str]]:
    """Each file once, and a message for each input that has none."""
    files, failures = dict[Path, Path](), []
    for path in inputs:
        found = find_files(path, IMAGE_TYPES) if path.is_dir() else [path]
        if path.is_dir() and (unread := find_files(path, UNREADABLE_TYPES)):
            log.warning(f"Skipped, as their type cannot be read: {abridged(unread)}.")
        if output and path.is_dir() and real_path(path) in (results := real_path(output)).parents:
            # Earlier predictions below the input folder are not inputs.
            found = [file for file in found if results not in real_path(file).parents]
        if not found:
            failures.append(f"{path}: holds no images. Check the path.")
        for file in found:
            if is_broken_link(file):
                failures.append(f"{file}: is a link that leads nowhere. Repair it or remove it.")
            else:
                # A linked file counts under its own name, which its results get.
                files.setdefault(real_path(file.parent) / file.name, file)
    return list(files.values()), failures


def failure(path: Path, error: InputError) -> str:
    return str(error) if str(path) in str(error) else f"{path}: {error}"


def refuse_failures(failures: Sequence[str]) -> None:
    if failures:
        raise InputError("These inputs were skipped:\n  " + "\n  ".join(failures))
