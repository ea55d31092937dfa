"""Each stage beside its fastest peer, on the same cores and the same input."""

import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import cv2
import numpy as np
import torch
from scipy.optimize import OptimizeResult, minimize
from threadpoolctl import threadpool_limits

from benchmarks.machine import fastest_in_turns, first_and_best, seconds
from benchmarks.peers.classic import TorchClassic
from benchmarks.peers.efficientnet import TorchBackbone
from benchmarks.races.race import Race, require
from jcseg_jax import load_backbone, selective_search
from jcseg_jax.config.settings import SvmSettings
from jcseg_jax.regions.encoder import RegionEncoder, feature_maps, to_canvas
from jcseg_jax.regions.proposals.forest import Forest
from jcseg_jax.regions.svm.problem import BLOCK_ROWS
from jcseg_jax.regions.svm.samples import truth_forest
from jcseg_jax.regions.svm.training import train_svms
from jcseg_jax.runtime.compiler import jit_with
from jcseg_jax.runtime.threads import cores, map_in_threads


def regions(images: Sequence[np.ndarray], labels: Sequence[np.ndarray]) -> Race:
    cv2.setNumThreads(1)
    module = cv2.ximgproc.segmentation

    def opencv(image: np.ndarray) -> np.ndarray:
        search = module.createSelectiveSearchSegmentation()
        search.setBaseImage(image)
        search.addImage(image)
        search.addGraphSegmentation(module.createGraphSegmentation(0.8, 100, 100))
        for kinds in (("Color", "Texture", "Size", "Fill"), ("Texture", "Size", "Fill")):
            parts = [
                getattr(module, f"createSelectiveSearchSegmentationStrategy{k}")() for k in kinds
            ]
            search.addStrategy(module.createSelectiveSearchSegmentationStrategyMultiple(*parts))
        x, y, width, height = search.process().T
        return np.stack([y, x, y + height, x + width], axis=1)

    def ours(image: np.ndarray) -> np.ndarray:
        return selective_search(image).boxes

    compilation = seconds(lambda: ours(images[0]))
    times, overlaps, counts = [], [], []
    for propose in (ours, opencv):
        began = time.perf_counter()
        boxes = list(map_in_threads(propose, images))
        times.append(time.perf_counter() - began)
        overlaps.append(np.concatenate([*map(_best_overlaps, boxes, labels)]).mean())
        counts.append(np.mean([len(np.unique(own, axis=0)) for own in boxes]))
    evidence = (
        f"mean best overlap {overlaps[0]:.3f} against {overlaps[1]:.3f}, "
        f"with {counts[0]:.0f} boxes an image against {counts[1]:.0f}"
    )
    return Race(*times, compilation, require(overlaps[0] > overlaps[1] - 0.02, evidence))


def _best_overlaps(boxes: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For the box of each true region, its highest IoU with a proposal."""
    forest, count = truth_forest(labels)
    truth = forest.boxes[:count, None]
    sides = np.minimum(truth[..., 2:], boxes[:, 2:]) - np.maximum(truth[..., :2], boxes[:, :2])
    shared = sides.clip(0).prod(axis=-1)
    areas = [(own[..., 2:] - own[..., :2]).prod(axis=-1) for own in (truth, boxes)]
    return (shared / (areas[0] + areas[1] - shared)).max(axis=1)


def backbone(encoder: RegionEncoder, images: Sequence[np.ndarray]) -> Race:
    """Up to the last stage, with batch norm folded on both sides, and PyTorch's best threading."""
    canvases = [to_canvas(image, encoder.size)[None] for image in images]
    structure, weights, _ = encoder._on_devices
    network, maps = TorchBackbone(), jit_with(encoder.backbone.compiler_options, feature_maps, 0, 3)

    def theirs(batch: np.ndarray) -> np.ndarray:
        return network.maps(batch)[-1].permute(0, 2, 3, 1).numpy()

    def ours(batch: np.ndarray) -> np.ndarray:
        return np.asarray(maps(structure, weights, batch)[-1])

    compilation = seconds(lambda: ours(canvases[0]))
    difference = np.abs(ours(canvases[0]) - theirs(canvases[0])).max()
    fours = [np.concatenate(canvases[i : i + 4]) for i in range(0, len(canvases), 4)]
    ways = (canvases, 1), (canvases, cores()), (fours, cores())
    own, *peer = fastest_in_turns(
        lambda: [*map_in_threads(ours, canvases, cores() + 1)],
        *(partial(_in_torch, theirs, *way) for way in ways),
    )
    cost = maps.lower(structure, weights, canvases[0]).cost_analysis()
    evidence = require(difference < 1e-3, f"outputs differ by at most {difference:.0e}")
    return Race(own, min(peer), compilation, evidence, cost["flops"] * len(images))


def classic(name: str, weights: Path, images: Sequence[np.ndarray], size: int) -> Race:
    """From an image and its regions to fc6, in float32 on both sides."""
    encoder, network = (
        RegionEncoder(load_backbone(name, weights), size),
        TorchClassic(name, weights),
    )
    pairs = [(image, selective_search(image)) for image in images]

    def ours(pair: tuple[np.ndarray, Forest]) -> np.ndarray:
        return encoder.describe([pair[0]], [[pair[1]]])[0]

    def theirs(pair: tuple[np.ndarray, Forest]) -> np.ndarray:
        boxes = pair[1].boxes / np.tile(pair[0].shape[:2], 2)
        return network.describe(to_canvas(pair[0], size), boxes)

    first, again = first_and_best(lambda: ours(pairs[0]), 1)
    expected = theirs(pairs[0])
    difference = np.abs(ours(pairs[0]) - expected).max() / expected.max()
    evidence = require(difference < 1e-4, f"fc6 differs by {difference:.0e} of its largest value")
    own, *peer = fastest_in_turns(
        lambda: [*map_in_threads(ours, pairs, cores() + 1)],
        *(partial(_in_torch, theirs, pairs, threads) for threads in (1, cores())),
    )
    return Race(own, min(peer), first - again, evidence)


def _in_torch(function: Callable, items: Sequence, threads: int) -> list:
    """With that many threads for each item, and as many items at a time as there are cores for."""
    torch.set_num_threads(threads)
    return list(map_in_threads(function, items, cores() // threads))


def svms(features: np.ndarray, targets: np.ndarray, strength: float) -> Race:
    """The peer is SciPy's L-BFGS on all classes at once, with float32 products.

    It is stopped as soon as its total objective is as low as ours, so it needs no stopping rule.
    """
    settings, found = SvmSettings(), []
    options = {"working_set": settings.working_set, "tolerance": settings.tolerance}
    first, own = first_and_best(
        lambda: found.append(train_svms(features, targets, regularization=strength, **options)), 2
    )
    learnable = (targets > 0).any(axis=0)
    goal, dense = found[0].objectives[learnable].sum(), features.astype(np.float32)
    signs = targets[:, learnable].astype(np.float32)
    costs = np.where(signs > 0, 0.5 / (signs > 0).sum(axis=0), 0.5 / (signs < 0).sum(axis=0))
    costs = (costs * signs).astype(np.float32)

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        weights = flat.reshape(-1, signs.shape[1]).astype(np.float32)

        def block(first: int) -> tuple[float, np.ndarray]:
            x, y, cost = (own[first : first + BLOCK_ROWS] for own in (dense, signs, costs))
            violations = np.maximum(0, 1 - y * (x @ weights[:-1] + weights[-1]))
            pull = cost * violations
            return np.vdot(np.abs(pull), violations), np.vstack([x.T @ pull, pull.sum(axis=0)])

        hinges, pulls = zip(*map_in_threads(block, range(0, len(dense), BLOCK_ROWS)), strict=True)
        value = np.sum(hinges, dtype=float) + strength / 2 * flat @ flat
        return value, strength * flat - 2 * np.sum(pulls, axis=0, dtype=float).ravel()

    def stop(intermediate_result: OptimizeResult) -> None:
        if intermediate_result.fun <= goal:
            raise StopIteration

    # A block of rows to each core is faster than BLAS's own threads.
    with threadpool_limits(1):
        began, start = time.perf_counter(), np.zeros((dense.shape[1] + 1) * signs.shape[1])
        result = minimize(objective, start, jac=True, method="L-BFGS-B", tol=0, callback=stop)
        peer = time.perf_counter() - began
    evidence = f"objective {goal:.4f} against {result.fun:.4f}, after {result.nit} of its steps"
    return Race(own, peer, first - own, require(abs(result.fun / goal - 1) < 0.01, evidence))
