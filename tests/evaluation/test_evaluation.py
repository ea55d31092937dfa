import re

import numpy as np
import pytest
from sklearn.metrics import accuracy_score, confusion_matrix, jaccard_score, recall_score

from benchmarks.browser import chromium
from jcseg_jax.calibration.image_scores import ImageScores
from jcseg_jax.calibration.measures import PIXEL_METRICS
from jcseg_jax.evaluation import metrics
from jcseg_jax.evaluation.gallery import Shown
from jcseg_jax.evaluation.report import ImageRow, Report
from jcseg_jax.evaluation.verdict import Mistake, advice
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


def page(**more):
    labels, confusion = (
        np.array([[0, 1], [2, -1]]),
        np.diag([5, 5, 5, 0]) + np.eye(4, k=1, dtype=int),
    )
    shown = Shown(NAMES[0], NAMES[0], np.zeros((2, 2, 3), np.uint8), labels, [], labels.T)
    mistake = Mistake(*NAMES[:2], 0.5)
    rows = [ImageRow(f"{NAMES[0]}{n}", {"share": 1 / n, "count": n}, mistake) for n in (9, 10, 2)]
    figures = {"results": dict.fromkeys(["uncalibrated", "joint"], results()[0])}
    figures |= {"confusion": confusion, "images": rows, "disputed": rows, "losses": [3, 2, 1]}
    return Report(NAMES[0], NAMES, NAMES, [shown], **figures, **more).html()


def test_the_report_escapes_names_and_refers_to_no_other_file():
    html = page()
    assert html.count("<script") == 1 and "&lt;script&gt;" in html
    assert html.count("src=") == html.count('src="data:') == 5 and "href" not in html


def test_the_calibrations_lead_only_for_the_papers_method():
    usual, papers = (re.findall("<h2>(.*)</h2>", page(calibration_first=own)) for own in (0, 1))
    assert usual[:4] == ["What to fix", "Classes", "Confusion", "Worst images"]
    assert papers[0] == usual[-2] == "Calibrations"


def test_the_advice_names_the_weakest_classes_and_their_rivals():
    names, confusion = [*"abc"], np.array([[900, 0, 100], [30, 20, 0], [0, 0, 40]])
    figures = metrics.summarise(metrics.pixel_counts(confusion)[None], names, False)
    assert figures["per_class"]["c"] == pytest.approx(
        {"accuracy": 1, "iou": 2 / 7, "precision": 2 / 7, "area_bias": 2.5, "pixels": 40}
    )
    first, second, areas = advice(figures, confusion, names)
    assert first.startswith("“c” has an IoU of 29%") and "the rest is “a”" in first
    assert "takes 60% of it for “a”" in second and "“c” by +250%, “b” by -60%." in areas


@pytest.mark.parametrize(("error", "advised"), [(None, False), (2.0, False), (0.1, True)])
def test_the_calibration_area_is_advised_only_where_it_measured_better(error, advised):
    confusion = np.array([[900, 100], [0, 40]])
    figures = metrics.summarise(metrics.pixel_counts(confusion)[None], "ab", False)
    areas = advice(figures, confusion, "ab", error and {"area_error": error})[-1]
    assert "“b” by +250%" in areas and ("--calibration area" in areas) == advised


@pytest.mark.parametrize(("groups", "count"), [(1, 40), (2, 2), (7, 40), (8, 8), (8, 40)])
def test_intervals_need_enough_independent_images_and_resample_their_groups(groups, count):
    alone = np.random.default_rng(0).integers(20, 50, (groups, 3, 2))
    places = np.arange(count) % groups
    found = metrics.summarise(alone[places], "ab", False, places)["intervals"]
    assert bool(found) == (groups >= 8)
    for name, ends in metrics.summarise(alone, "ab", False)["intervals"].items():
        assert found[name] == pytest.approx(ends)


def test_errors_are_drawn_over_the_photo_and_void_is_none():
    truth, predicted = np.array([[0, 1, -1]]), np.array([[0, 0, 0]])
    errors = Shown("", "", np.full((1, 3, 3), 99, np.uint8), truth, [], predicted).panels(2)[
        "errors"
    ]
    assert (np.ptp(errors[0], axis=1) > 0).tolist() == [False, True, False]


@pytest.mark.slow
def test_a_browser_shows_names_as_text_and_sorts_the_tables(tmp_path):
    with chromium() as browser:
        tab = browser.new_page()
        tab.goto(save(tmp_path / "report.html", page()).as_uri())
        assert tab.locator("h1").inner_text() == NAMES[0] != tab.title()
        table, orders = tab.locator(".scrolls table").first, []
        for title in ("count", "count", "share", "image"):
            table.get_by_role("button", name=title).click()
            orders.append(table.locator("td:nth-of-type(2)").all_inner_texts())
    assert orders == [["2", "9", "10"], ["10", "9", "2"], ["10", "9", "2"], ["2", "9", "10"]]
