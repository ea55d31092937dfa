import io
import os
import shutil
import subprocess

import numpy as np
import pytest
from PIL import Image
from sklearn.metrics import accuracy_score, confusion_matrix, jaccard_score, recall_score

from jcseg_jax.calibration.measures import PIXEL_METRICS
from jcseg_jax.calibration.search.image_scores import ImageScores
from jcseg_jax.evaluation import metrics, pictures
from jcseg_jax.evaluation.report import Shown, render_report
from tests.helpers import save

NAMES = ["<script>document.title='run'</script>", "$\\bad{$", "空", "absent"]


def results():
    random = np.random.default_rng(0)
    truth, scores = random.integers(-1, 3, (9, 50)), random.normal(size=(9, 50, 4))
    rows = [ImageScores(s, labels=t) for s, t in zip(scores, truth, strict=True)]
    counts = np.array([image.confusions(np.array([[[-1] * 4, [0] * 4]]))[0] for image in rows])
    return metrics.summarise(counts, NAMES, False), truth[truth >= 0], scores.argmax(-1)[truth >= 0]


def test_metrics_are_scikit_learns_without_void_and_absent_classes():
    ours, *pair = results()
    present = {"labels": [0, 1, 2], "average": "macro"}
    expected = (
        recall_score(*pair, **present),
        accuracy_score(*pair),
        jaccard_score(*pair, **present),
    )
    for name, value in zip(PIXEL_METRICS, expected, strict=True):
        assert ours[name] == pytest.approx(value)
        assert ours["intervals"][name][0] < value < ours["intervals"][name][1]
    assert ours["absent_classes"] == ["absent"]


def test_counts_from_label_maps_are_scikit_learns():
    truth, predicted = np.random.default_rng(0).integers(
        [[[-1]], [[0]]], 200, (2, 30, 30), np.int16
    )
    expected = confusion_matrix(truth[truth >= 0], predicted[truth >= 0], labels=range(200))
    np.testing.assert_array_equal(metrics.confusion_matrix(truth, predicted, 200), expected)
    # Four megapixels are counted in parts.
    large = np.tile(truth, (70, 70)), np.tile(predicted, (70, 70))
    np.testing.assert_array_equal(metrics.confusion_matrix(*large, 200), 70 * 70 * expected)


def test_tag_metrics():
    ours = metrics.summarise(
        np.array([[[1, 0], [0, 1], [1, 0]], [[1, 1], [0, 0], [1, 1]]]), "ab", True
    )
    assert (ours["precision"], ours["recall"]) == (0.75, 1)


@pytest.mark.parametrize(("classes", "mode"), [(2, "P"), (256, "P"), (300, "I;16")])
def test_label_files_hold_class_indices(classes, mode):
    labels, file = np.arange(classes)[None], io.BytesIO()
    pictures.label_image(labels, classes).save(file, "png")
    assert Image.open(file).mode == mode
    np.testing.assert_array_equal(Image.open(file), labels)
    assert len(np.unique(pictures.palette(classes), axis=0)) == classes


def page():
    labels = np.array([[0, 1], [2, -1]])
    shown = Shown(NAMES[0], 0.5, np.zeros((2, 2, 3), np.uint8), labels, [], labels, labels)
    both = dict.fromkeys(["uncalibrated", "joint"], results()[0])
    return render_report(NAMES[0], NAMES, both, np.eye(4), [0.5, 0.4], {"Best": [shown]}, NAMES, {})


def test_the_report_escapes_names_and_refers_to_no_other_file():
    html = page()
    assert "<script" not in html and "&lt;script&gt;" in html
    assert html.count("src=") == html.count('src="data:') == 7 and "href" not in html


def test_a_browser_shows_names_as_text(tmp_path):
    browser = shutil.which("chromium") or pytest.skip("chromium is not installed")
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    flags = [
        "--headless",
        "--no-first-run",
        f"--user-data-dir={tmp_path}",
        *(f"--disable-{f}" for f in quiet),
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    address = save(tmp_path / "report.html", page()).as_uri()
    shown = subprocess.run(
        [browser, *flags, "--dump-dom", address], capture_output=True, text=True, timeout=60
    )
    assert "<h1>&lt;script&gt;document.title='run'&lt;/script&gt;</h1>" in shown.stdout
