"""An exported model beside `predict`: for each frame, and until a new process's first answer.

python -m benchmarks.races.exported RUN IMAGE OUTPUT.json
"""

import argparse
import json
import re
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import onnxruntime
from PIL import Image

from benchmarks.machine import fastest_in_turns
from benchmarks.runs import measure
from jcseg_jax import Segmenter
from jcseg_jax.export.onnx.shipping import export_onnx
from jcseg_jax.runtime.allocator import reuse_large_buffers

FIRST_ANSWER = """
import sys, numpy, onnxruntime, PIL.Image
image = numpy.asarray(PIL.Image.open(sys.argv[2]))
onnxruntime.InferenceSession(sys.argv[1]).run(None, {"image": image})
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("run", "image", "output"):
        parser.add_argument(name, type=Path)
    options = parser.parse_args()
    reuse_large_buffers()
    image, settings = np.asarray(Image.open(options.image)), onnxruntime.SessionOptions()
    # Its idle threads would take a core from the next in turn.
    settings.add_session_config_entry("session.force_spinning_stop", "1")
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("float.onnx", "int8.onnx")]
        said = " ".join(
            export_onnx(options.run, files[0]) + export_onnx(options.run, files[1], int8=True)
        )
        sessions = [onnxruntime.InferenceSession(file, settings) for file in files]
        frames = [partial(one.run, None, {"image": image}) for one in sessions]
        predict = "-m", "jcseg_jax", "predict", options.run, options.image, "--out"
        # In a folder that has the result, `predict` would skip the image.
        commands = [lambda: measure(*predict, tempfile.mkdtemp(dir=folder))]
        commands += [partial(measure, "-c", FIRST_ANSWER, file, options.image) for file in files]
        ours = partial(Segmenter.load(options.run).predict, image)
        found = {
            "frame": fastest_in_turns(ours, *frames, rounds=15),
            "first": fastest_in_turns(*commands, rounds=4),
            "megabytes": [file.stat().st_size / 1e6 for file in files],
            "agreement": re.findall(r"on ([\d.]+)% of the pixels", said)[0],
            "int8": re.findall(r"mean IoU from ([\d.]+) to ([\d.]+\d)", said)[-1],
        }
    options.output.write_text(json.dumps(found))


if __name__ == "__main__":
    main()
