"""The painter in a notebook, whose own connection carries the requests in place of a port."""

import json
import os
from concurrent.futures import FIRST_COMPLETED, Future, wait
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import anywidget
import traitlets

from jcseg_jax.data.files import real_path
from jcseg_jax.interactive.learner import Learner
from jcseg_jax.interactive.sketch import Sketch
from jcseg_jax.paint.gallery import content_digest
from jcseg_jax.paint.opening import open_sketch
from jcseg_jax.paint.page_files import page_files
from jcseg_jax.paint.painter import Painter
from jcseg_jax.paint.project import FOLDER_NAME

_PATIENCE_SECONDS = 0.04
_OPEN: "WeakValueDictionary[Path, PainterWidget]" = WeakValueDictionary()


class PainterWidget(anywidget.AnyWidget):
    """Colab drops what other threads send, so the page asks until its replies are ready."""

    _esm = page_files()["loader.js"]
    _files = traitlets.Dict(page_files()).tag(sync=True)

    def __init__(self, painter: Painter) -> None:
        super().__init__()
        self._painter: Painter | None = painter
        self._waiting: dict[Future[Any], Any] = {}
        self.on_msg(self._receive)

    def __repr__(self) -> str:
        return "The painter. It shows in a notebook that is running."

    def close(self) -> None:
        """Lets another painter open the folder."""
        painter, self._painter = getattr(self, "_painter", None), None
        if painter:
            painter.close()
        super().close()

    def _receive(self, _: Any, message: Any, __: Any) -> None:
        if not self._painter:
            return
        if "method" in message:
            answer = self._painter.call(message["method"], message.get("arguments", {}))
            self._waiting[answer] = message.get("id")
        for answer in wait(self._waiting, _PATIENCE_SECONDS, FIRST_COMPLETED).done:
            head, buffers = answer.result()
            # As text, since Jupyter would refuse a file's name that is not UTF-8.
            self.send(
                {"reply": json.dumps(head | {"id": self._waiting.pop(answer)})}, list(buffers)
            )
        self.send({"heard": message.get("view")})


def show(
    sketch: Sketch,
    learner: Learner,
    settings: dict[str, Any],
    folder: str | os.PathLike[str] | None,
) -> PainterWidget:
    """A cell that is run again takes the folder over from its earlier session."""
    if not folder and sketch.images.folder:
        folder = sketch.images.folder / FOLDER_NAME
    # Without a folder, the name is one that other images will not get.
    root = real_path(Path(folder or f"{FOLDER_NAME}-{content_digest(sketch.images, 0)[:6]}"))
    for place, widget in list(_OPEN.items()):
        is_same = widget._painter and widget._painter.workspace.sketch is sketch
        if is_same and place == root:
            return widget
        if is_same or place == root:
            widget.close()
    widget = _OPEN[root] = PainterWidget(Painter(open_sketch(sketch, settings, root), learner))
    return widget
