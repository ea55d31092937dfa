"""Times the sweep, a batch of sweeps, the SVMs and the default's stages on JAX's devices.

python -m benchmarks.races.accelerator      # and with JAX_PLATFORMS=cpu, to compare

The data is generated and the backbone's weights are random, so nothing is downloaded.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks import forests
from benchmarks.machine import first_and_best
from benchmarks.races.sweeps import BATCH, sweeps, table_of
from benchmarks.random_weights import train_on_demo
from jcseg_jax.regions.svm.training import train_svms

REGIONS, DIMENSIONS, SCENES, STEPS = 200_000, 512, 100, 400


def timings(share: float) -> Iterator[tuple[str, float, float]]:
    """Each one's name, and its seconds with compiling and without. `share` shrinks the data."""
    data = table_of(forests.generated(round(share * forests.IMAGES))[0])
    rows = f"{data.table.rows_used:,} superpixels"
    yield f"a sweep over {rows}", *first_and_best(partial(sweeps, data, 1))
    yield f"the same for {BATCH} experiments", *first_and_best(partial(sweeps, data, BATCH), 1)

    random = np.random.default_rng(0)
    labels = random.integers(forests.CLASSES, size=round(share * REGIONS))
    centres = 0.15 * random.standard_normal((forests.CLASSES, DIMENSIONS), np.float32)
    features = centres[labels] + random.standard_normal((len(labels), DIMENSIONS), np.float32)
    targets = (2 * np.eye(forests.CLASSES, dtype=np.int8) - 1)[labels]
    svms = partial(train_svms, features.astype(np.float16), targets, regularization=2.0)
    yield f"SVMs on {len(labels):,} regions", *first_and_best(svms, 1)

    scenes, size = max(4, round(share * SCENES)), max(128, 32 * round(12 * share**0.5))
    settings = {"features": {"size": size}, "pixels": {"steps": round(share * STEPS)}}
    first, second = (train_on_demo(scenes, **settings)[1] for _ in range(2))
    for stage in first:
        yield f"the default on {scenes} scenes of {size} px: {stage}", first[stage], second[stage]


def report(share: float = 1) -> None:
    print("| what | seconds at first | seconds once compiled |\n| --- | --- | --- |")
    for name, first, later in timings(share):
        print(f"| {name} | {first:.3g} | {later:.3g} |", flush=True)


if __name__ == "__main__":
    report()
