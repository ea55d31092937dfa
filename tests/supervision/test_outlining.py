import numpy as np
import pytest

from jcseg_jax.config.data import VOID
from jcseg_jax.data.rendering import Rendering
from jcseg_jax.data.shapes import spans
from jcseg_jax.supervision.outlining import outline_boxes
from tests.outlining import StandIn


def scene(size, ellipses):
    """Each has x, y, two radii and an angle. Gives the image, the boxes and the true numbers."""
    truth, boxes = np.zeros(size, np.int32), []
    for number, (x, y, across, down, angle) in enumerate(ellipses, 1):
        shapes = (
            spans.ellipse(x, y, across, down),
            spans.box(x - across, y - down, 2 * across, 2 * down),
        )
        ellipse, box = (
            spans.polygon(spans.turned(s, angle, np.array([x, y])), size) for s in shapes
        )
        ellipse.paint(truth, number)
        boxes.append(box)
    colours = np.uint8([[20] * 3, *[[240, 20, 20], [20, 240, 20]] * len(ellipses)])
    return Rendering(colours[truth]), boxes, truth


def least_iou(owners, truth):
    pairs = ((owners == number, truth == number) for number in range(1, truth.max() + 1))
    return min((found & true).sum() / (found | true).sum() for found, true in pairs)


@pytest.mark.parametrize(
    "ellipses",
    [
        [(40, 30, 25, 14, 0)],
        [(60, 50, 45, 6, 35), (60, 68, 45, 6, 35), (130, 50, 8, 30, -20)],  # moored side by side
        [(3, 95, 20, 15, 0), (155, 2, 12, 12, 0)],  # past the edges
        [(80, 50, 60, 40, 0), (50, 50, 10, 10, 0)],  # nested
        [(80, 50, 70, 3, 0)],
    ],
)
def test_outlines_lie_on_their_objects(ellipses):
    image, boxes, truth = scene((100, 160), ellipses)
    assert least_iou(outline_boxes(StandIn(), image, boxes), truth) > 0.8


def test_tiny_boxes_in_a_large_image_share_one_encoding():
    places = np.random.default_rng(0).permutation(1000)[:20]
    ellipses = [(20 + 40 * (at % 40), 20 + 40 * (at // 40), 6, 4, 0) for at in places]
    image, boxes, truth = scene((1000, 1600), ellipses)
    assert least_iou(outline_boxes(sam := StandIn(), image, boxes), truth) > 0.75
    assert len(sam.encoded) == 1


def test_a_box_that_its_outline_does_not_span_is_doubtful_and_no_background():
    image, _, truth = scene((60, 60), [(30, 30, 6, 6, 0)])
    box = spans.polygon(spans.box(10, 10, 40, 40), truth.shape)
    owners = outline_boxes(StandIn(), image, [box])
    assert set(owners[10:50, 10:50].flat) == {1, VOID} and np.count_nonzero(owners) == box.area


def test_of_many_bands_sam_sees_those_that_show_the_objects():
    _, boxes, truth = scene((60, 80), [(30, 30, 15, 10, 0)])
    values = np.random.default_rng(0).integers(0, 4000, (*truth.shape, 6), np.uint16)
    values[..., 4] = 200 + 3000 * truth
    image = Rendering((values[..., :3] // 16).astype(np.uint8), None, values, ((0, 4000),) * 6)
    assert least_iou(outline_boxes(StandIn(), image, boxes), truth) > 0.85
