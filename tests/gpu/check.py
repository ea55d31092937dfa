"""Checks that a GPU's results agree with a CPU's, and then times it. This is `make test-gpu`.

It needs no network and no data. With --rehearse, a CPU takes the GPU's place, which tests this
program and the GPU's way of batching, and says nothing about a GPU.
"""

import argparse
import multiprocessing
import os
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import jax
import numpy as np

CASES = "core", "heads", "default_backbone", "region_backbones", "sam", "training"


def results_of(name):
    from tests.gpu import cases

    return {title: (np.asarray(found), limit) for title, found, limit in getattr(cases, name)()}


def difference(found, expected):
    """The share of labels that differ, or the relative distance. A NaN meets no tolerance."""
    if expected.dtype.kind in "iu":
        return np.mean(found != expected)
    return np.linalg.norm(found - expected.astype(float)) / np.linalg.norm(expected)


def agrees(name, on_cpu):
    try:
        found, expected = results_of(name), on_cpu.result()
    except Exception:  # The other cases still tell something.
        traceback.print_exc()
        print(f"FAILED  {name}", flush=True)
        return False
    verdicts = []
    for title, (values, limit) in found.items():
        distance = difference(values, expected[title][0])
        verdicts.append(distance <= limit)
        verdict = "agrees" if verdicts[-1] else "FAILED"
        print(f"{verdict}  {title}: differs by {distance:.1e}, of at most {limit:g}", flush=True)
    return all(verdicts)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rehearse", action="store_true", help="on two virtual CPU devices")
    parser.add_argument("--only", nargs="+", choices=[*CASES, "timing"], default=[*CASES, "timing"])
    options = parser.parse_args()
    if options.rehearse:
        jax.config.update("jax_num_cpu_devices", 2)
        mock.patch("jax.default_backend", lambda: "gpu").start()
    elif jax.default_backend() != "gpu":
        sys.exit('JAX finds no GPU, so nothing was checked. With CUDA, install "jax[cuda12]".')
    print(f"JAX {jax.__version__} on {[device.device_kind for device in jax.devices()]}")

    names = [name for name in CASES if name in options.only]
    # The library takes whatever devices its process has, so the CPU gets a process of its own.
    with (
        mock.patch.dict(os.environ, JAX_PLATFORMS="cpu"),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as cpu,
    ):
        references = [cpu.submit(results_of, name) for name in names]
        verdicts = list(map(agrees, names, references))
    if "timing" in options.only:
        from benchmarks.races import accelerator

        accelerator.report(share=1 / 50 if options.rehearse else 1)
    if not all(verdicts):
        sys.exit("The results do not agree with the CPU's.")
    if options.rehearse:
        print("This was a rehearsal. No GPU was checked.")


if __name__ == "__main__":
    main()
