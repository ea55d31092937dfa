"""Runs a JAX function through its translation."""

import numpy as np
import onnx
import onnxruntime

from jcseg_jax.export.onnx.graph import Graph
from jcseg_jax.export.onnx.translation import translate


def session_of(model):
    onnx.checker.check_model(model, full_check=True)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # Tests run side by side.
    return onnxruntime.InferenceSession(model.SerializeToString(), options)


def exported(function, *cases):
    """The flat result for each case, which is a list of arrays, from one graph for all."""
    graph = Graph()
    case, inputs = graph.value(np.int64), [graph.value(own.dtype) for own in cases[0]]
    shapes = [[own.shape for own in arrays] for arrays in cases]
    result = translate(lambda *own: function(*own).ravel(), inputs, shapes, case)
    ranks = {value: [None] * own.ndim for value, own in zip(inputs, cases[0], strict=True)}
    session = session_of(graph.model({case: [], **ranks}, {result: [None]}))
    names = [value.name for value in (case, *inputs)]
    feeds = (zip(names, (np.array(at), *own), strict=True) for at, own in enumerate(cases))
    return [session.run(None, dict(feed))[0] for feed in feeds]
