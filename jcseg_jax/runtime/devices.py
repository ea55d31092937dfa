"""Where arrays live: the devices of this host, or of all hosts."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jcseg_jax.errors import InputError
from jcseg_jax.runtime.forks import refuse_forked


@dataclass(frozen=True)
class Devices:
    """Splits rows over devices. On several hosts, every host must make the same calls in order."""

    across_hosts: bool = False

    @property
    def hosts(self) -> int:
        refuse_forked()  # Every search asks this before it computes.
        return jax.process_count() if self.across_hosts else 1

    @property
    def host(self) -> int:
        return jax.process_index() if self.across_hosts else 0

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(jax.devices() if self.across_hosts else jax.local_devices()), "rows")

    def common_length(self, rows: int) -> int:
        """The length to which each host pads its rows, so that all devices get as many."""
        return round_up(max(1, int(self.gather(np.array([rows])).max())), jax.local_device_count())

    def shard(self, array: np.ndarray, axis: int = 0, length: int | None = None) -> jax.Array:
        """All hosts' arrays as one, split along `axis`; each is padded with zeros to `length`."""
        array = pad(array, length or self.common_length(array.shape[axis]), axis)
        sharding = NamedSharding(self.mesh, PartitionSpec(*[None] * axis, "rows"))
        if self.hosts == 1:
            return jax.device_put(array, sharding)
        return jax.make_array_from_process_local_data(sharding, array)

    def replicate(self, array: np.ndarray) -> jax.Array:
        """A copy on every device of an array that all hosts hold."""
        sharding = NamedSharding(self.mesh, PartitionSpec())
        if self.hosts == 1:
            return jax.device_put(array, sharding)
        return jax.make_array_from_process_local_data(sharding, np.asarray(array))

    def fetch(self, array: jax.Array) -> np.ndarray:
        """The whole of a device array, on this host."""
        if array.is_fully_addressable or array.is_fully_replicated:
            return np.array(array)
        return np.array(multihost_utils.process_allgather(array, tiled=True))

    def gather(self, array: np.ndarray) -> np.ndarray:
        """All hosts' arrays joined along the first axis, in host order."""
        if self.hosts == 1:
            return array
        # Sent as bytes, because JAX would narrow 64-bit types.
        data = np.frombuffer(array.tobytes(), np.uint8)
        sizes = multihost_utils.process_allgather(np.array(data.size, np.int32))
        parts = multihost_utils.process_allgather(pad(data, max(1, int(sizes.max()))))
        joined = np.concatenate([part[:size] for part, size in zip(parts, sizes, strict=True)])
        return joined.view(array.dtype).reshape(-1, *array.shape[1:])

    def gather_texts(self, texts: list[str]) -> list[str]:
        data = "".join(text + "\0" for text in texts).encode("utf-8", "backslashreplace")
        return self.gather(np.frombuffer(data, np.uint8)).tobytes().decode().split("\0")[:-1]

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """All hosts raise an `InputError` that one meets in the block, so that none waits."""
        failures = []
        try:
            yield
        except InputError as error:
            failures.append(str(error))
        for failure in self.gather_texts(failures):
            raise InputError(failure)

    def numbers(self, count: int) -> np.ndarray:
        """The places of this host's images in the whole split. Hosts take images in turn."""
        return self.host + self.hosts * np.arange(count)

    def gather_in_order(self, array: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """All hosts' rows, sorted by their `numbers`, so the same however many hosts there are."""
        return self.gather(array)[np.argsort(self.gather(numbers), kind="stable")]

    def gather_images(self, rows: np.ndarray) -> np.ndarray:
        """The same, where this host has one row for each of its images."""
        return self.gather_in_order(rows, self.numbers(len(rows)))

    def of_first_host(self, array: np.ndarray) -> np.ndarray:
        """For results that hosts may round differently, and must agree on."""
        return self.gather(np.asarray(array)[None])[0]

    def wait_for_all(self) -> None:
        self.gather(np.zeros(1))

    def total(self, array: np.ndarray) -> np.ndarray:
        """The sum of all hosts' arrays."""
        return self.gather(np.asarray(array)[None]).sum(axis=0)


THIS_HOST = Devices()


def round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


def pad(array: np.ndarray, length: int, axis: int = 0) -> np.ndarray:
    """`array` with zeros appended along `axis`, up to `length`."""
    if array.shape[axis] == length:
        return array
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, length - array.shape[axis])
    return np.pad(array, widths)
