"""Each stage beside its fastest peer, on the same cores and the same input."""

import time
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import jax
import numpy as np
import torch
from sklearn.svm import LinearSVC

from benchmarks import paper_algorithm
from benchmarks.machine import first_and_best, seconds
from benchmarks.torch_backbone import TorchBackbone
from jcseg_jax import selective_search
from jcseg_jax.calibration.search.assembly import assemble
from jcseg_jax.calibration.search.descent import descend
from jcseg_jax.calibration.search.image_scores import ImageScores
from jcseg_jax.calibration.search.planning import plan
from jcseg_jax.config.settings import CalibrationSettings, SvmSettings
from jcseg_jax.features.canvas import to_canvas
from jcseg_jax.features.encoder import RegionEncoder, _compiled
from jcseg_jax.runtime.threads import cores, map_in_threads
from jcseg_jax.svm.mining import train_svms
from jcseg_jax.svm.samples import truth_forest


class Race(NamedTuple):
    ours: float  # seconds
    peer: float
    compilation: float
    check: str  # the evidence that both did the same work
    operations: float = 0  # of ours, where they bound the time
    traffic: float = 0  # the bytes that ours must move, where they bound the time


def require(condition: bool, evidence: str) -> str:
    if not condition:
        raise SystemExit(f"The two sides did not do the same work: {evidence}")
    return evidence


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
    weights, structure, _ = encoder._on_devices
    network, maps = TorchBackbone(), _compiled(encoder.backbone.compiler_options)[0]

    def theirs(batch: np.ndarray) -> np.ndarray:
        return network.maps(batch)[-1].permute(0, 2, 3, 1).numpy()

    def ours(batch: np.ndarray) -> np.ndarray:
        return np.asarray(maps(structure, weights, batch)[-1])

    compilation = seconds(lambda: ours(canvases[0]))
    difference = np.abs(ours(canvases[0]) - theirs(canvases[0])).max()
    peer = []
    for threads, size in ((1, 1), (cores(), 1), (cores(), 4)):
        torch.set_num_threads(threads)
        batches = [np.concatenate(canvases[i : i + size]) for i in range(0, len(canvases), size)]
        theirs(batches[0])
        peer.append(
            seconds(lambda b=batches, t=threads: [*map_in_threads(theirs, b, cores() // t)])
        )
    own = seconds(lambda: [*map_in_threads(ours, canvases, cores() + 1)])
    cost = maps.lower(structure, weights, canvases[0]).cost_analysis()
    evidence = require(difference < 1e-3, f"outputs differ by at most {difference:.0e}")
    return Race(own, min(peer), compilation, evidence, cost["flops"] * len(images))


def svms(features: np.ndarray, targets: np.ndarray, strength: float, classes: np.ndarray) -> Race:
    """Ours trains all classes. LinearSVC trains `classes`, and its time is scaled up to all.

    Our default tolerance stops up to 1% short, so it is tightened to reach the same objective.
    """
    settings = SvmSettings()
    options = {"regularization": strength, "working_set": settings.working_set, "tolerance": 1e-3}
    few = slice(2 * settings.working_set)
    first, again = first_and_best(
        lambda: train_svms(features[few], targets[few], **options | {"tolerance": 1}), 1
    )
    began = time.perf_counter()
    ours = train_svms(features, targets, **options)
    own = time.perf_counter() - began
    dense = features.astype(np.float64)

    def liblinear(label: int) -> tuple[float, float]:
        signs = targets[:, label]
        # An ignored row has no weight, which saves copying the features for each class.
        costs = np.where(signs > 0, 0.5 / (signs > 0).sum(), 0.5 / (signs < 0).sum()) * (signs != 0)
        started = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            peer = LinearSVC(C=1 / strength, dual=False, tol=1e-2).fit(dense, signs > 0, costs)
        spent = time.perf_counter() - started
        losses = np.maximum(0, 1 - signs * peer.decision_function(dense)) ** 2
        return spent, strength / 2 * (
            (peer.coef_**2).sum() + peer.intercept_[0] ** 2
        ) + costs @ losses

    times, objectives = np.array(list(map_in_threads(liblinear, classes))).T
    excess = (ours.objectives[classes] / objectives - 1).max()
    evidence = require(excess < 1e-3, f"our objectives are at most {max(excess, 0):.3%} above its")
    peer = times.mean() * targets.shape[1] / cores()
    # The rate of a pass over all rows, which is where most of the time goes.
    one_pass = seconds(lambda: train_svms(features, targets, **options, start=ours.weights))
    rate = 4 * features.size * targets.shape[1] / one_pass
    return Race(own, peer, max(first - again, 0), evidence, rate * own)


def calibration(rows: list[ImageScores], packed: paper_algorithm.Packed, truth: np.ndarray) -> Race:
    classes = packed.scores.shape[1]
    settings = CalibrationSettings(objective="hamming" if truth.ndim == 2 else "class_accuracy")
    data = assemble(lambda: rows, classes, 10**9)
    one = plan(settings, data, [*map(str, range(classes))], dense=False, from_svms=True)
    runs = []
    first, _ = first_and_best(
        lambda: runs.extend(descend(data.table, one.replicates, [1], exact=False)), 5
    )
    own = min(run.seconds for run in runs)
    paper_algorithm.loss(packed, paper_algorithm.start(classes), truth)
    began = time.perf_counter()
    theirs = paper_algorithm.sweep(packed, truth)
    peer = time.perf_counter() - began
    ours = runs[0].losses[-1]
    evidence = require(abs(ours / theirs - 1) < 1e-4, f"loss {ours:.5f} against {theirs:.5f}")
    # The table, the scores a second time, and the suffix maxima written and read.
    traffic = (
        sum(leaf.nbytes for leaf in jax.tree.leaves(data.table)) + 4 * data.table.scores.nbytes
    )
    return Race(own, peer, first - own, evidence, traffic=traffic)
