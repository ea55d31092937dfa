"""Label Studio's vectors: linked vertices, with straight lines or Bézier curves between them."""

from typing import Any

import numpy as np

from jcseg_jax.data.shapes.spans import as_points

Vertex = dict[str, Any]
_STEPS = np.linspace(0, 1, 32, endpoint=False)[:, None]
_CUBIC = np.array([1, 3, 3, 1]) * _STEPS ** np.arange(4) * (1 - _STEPS) ** np.arange(3, -1, -1)
_HANDLE = 0.3  # how far along a curve the editor puts the control point that a corner lacks


def vector_outline(vertices: list[Vertex]) -> np.ndarray:
    ring = _linked(vertices)
    return np.concatenate([*map(_segment, ring, [*ring[1:], *ring[:1]])])


def _linked(vertices: list[Vertex]) -> list[Vertex]:
    """A vertex that was inserted later need not be listed between its neighbours."""
    after = {vertex.get("prevPointId"): vertex for vertex in vertices}
    if not any(after):
        return vertices
    ring = [after.get(None, vertices[0])]
    while len(ring) < len(vertices) and ring[-1]["id"] in after:
        ring.append(after[ring[-1]["id"]])
    if len({vertex["id"] for vertex in ring}) < len(vertices):
        raise ValueError("its vertices are not one path")
    return ring


def _segment(start: Vertex, end: Vertex) -> np.ndarray:
    """Without its end."""
    first, last = _place(start), _place(end)
    leaving = start.get("isBezier") and start.get("controlPoint2")
    arriving = end.get("isBezier") and end.get("controlPoint1")
    if not (leaving or arriving):
        return first[None]
    second = _place(leaving) if leaving else first + _HANDLE * (last - first)
    third = _place(arriving) if arriving else last - _HANDLE * (last - first)
    return _CUBIC @ np.array([first, second, third, last])


def _place(point: Vertex) -> np.ndarray:
    return as_points([point["x"], point["y"]])[0]
