"""A JAX function as ONNX operators, so that each network is defined once."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jcseg_jax.errors import InputError
from jcseg_jax.export.onnx.graph import Graph, Node, Value
from jcseg_jax.export.onnx.primitives import CALLS, RULES, stored_type
from jcseg_jax.runtime.plain import plainly

Shapes = Sequence[tuple[int, ...]]


def translate(
    function: Callable[..., Any], inputs: Sequence[Value], cases: Sequence[Shapes], case: Any = 0
) -> Value:
    """The function's one result. The inputs have the shapes of `cases[case]`.

    JAX traces for fixed shapes. The cases' operators are the same, so they share the weights, and
    only the constants that differ are looked up.
    """
    graph, traces = inputs[0].graph, []
    for shapes in cases:
        arguments = map(jax.ShapeDtypeStruct, shapes, (value.dtype for value in inputs))
        with plainly(), graph.apart() as nodes:
            # JAX would hand a function that it has traced its fast paths again.
            (result,) = _run(jax.make_jaxpr(lambda *arrays: function(*arrays))(*arguments), inputs)
            result.op("Identity")
        traces.append(nodes)
    return _merged(graph, traces, case)


def _run(program: ClosedJaxpr, operands: Sequence[Any]) -> list[Any]:
    jaxpr = program.jaxpr
    known = dict(zip(jaxpr.constvars, map(_constant, program.consts), strict=True))
    known.update(zip(jaxpr.invars, operands, strict=True))

    def read(variable: Any) -> Any:
        if isinstance(variable, Literal):
            return _constant(np.asarray(variable.val, variable.aval.dtype))  # type: ignore[attr-defined]
        value = known[variable]
        return replace(value, shape=variable.aval.shape) if isinstance(value, Value) else value

    for step in jaxpr.eqns:
        known.update(zip(step.outvars, _apply(step, [*map(read, step.invars)]), strict=True))
    return [*map(read, jaxpr.outvars)]


def _apply(step: JaxprEqn, operands: list[Any]) -> list[Any]:
    name, settings = step.primitive.name, step.params
    results: list[Any] = [variable.aval for variable in step.outvars]
    # To ONNX's `Reshape`, a side of 0 means something else.
    if not any(result.size for result in results):
        return [_constant(np.zeros(result.shape, result.dtype)) for result in results]
    if inner := settings.get("call_jaxpr") or (name in ("jit", "pjit") and settings["jaxpr"]):
        if settings.get("name") not in CALLS:
            return _run(inner, operands)
        return [CALLS[settings["name"]](*operands)]
    if not any(isinstance(x, Value) for x in operands):
        return _folded(step, operands)
    if name not in RULES:
        raise InputError(
            f"JAX {jax.__version__} computes this model with '{name}', which cannot be exported. "
            "Upgrade jcseg-jax, or install an older JAX."
        )
    made: Any = RULES[name](results[0].shape, *operands, **settings)
    return made if step.primitive.multiple_results else [made]


def _folded(step: JaxprEqn, constants: list[np.ndarray]) -> list[np.ndarray]:
    result: Any = step.outvars[0].aval
    if step.primitive.name == "broadcast_in_dim":  # A view stays small in the file.
        sides = dict(zip(step.params["broadcast_dimensions"], constants[0].shape, strict=True))
        small = constants[0].reshape([sides.get(axis, 1) for axis in range(result.ndim)])
        return [np.broadcast_to(small, result.shape)]
    if step.primitive.name == "reshape" and not step.params["dimensions"]:
        return [constants[0].reshape(result.shape)]
    kinds: list[Any] = [variable.aval for variable in step.invars]
    typed = [x.astype(kind.dtype) for x, kind in zip(constants, kinds, strict=True)]
    results = step.primitive.bind(*typed, **step.params)
    return [*map(_constant, results if step.primitive.multiple_results else [results])]


def _constant(array: Any) -> np.ndarray:
    return np.asarray(array).astype(stored_type(array.dtype), copy=False)


def _merged(graph: Graph, traces: list[list[Node]], case: Any) -> Value:
    for nodes in zip(*traces, strict=True):
        assert all((n.kind, n.attributes) == (nodes[0].kind, nodes[0].attributes) for n in nodes)
        choices = zip(*(node.inputs for node in nodes), strict=True)
        graph.nodes.append(nodes[0]._replace(inputs=[_chosen(graph, c, case) for c in choices]))
    return graph.nodes[-1].output


def _chosen(graph: Graph, choices: Sequence[Any], case: Any) -> Any:
    first = choices[0]
    if not isinstance(first, np.ndarray) or all(
        np.array_equal(first, choice) for choice in choices[1:]
    ):
        return first
    if len({choice.shape for choice in choices}) == 1:
        return graph.op("Gather", np.stack(choices), case)
    ends = np.cumsum([0, *(choice.size for choice in choices)])[:, None]
    start, end = (graph.op("Gather", places, case) for places in (ends[:-1], ends[1:]))
    flat = graph.op("Slice", np.concatenate([choice.ravel() for choice in choices]), start, end)
    return flat.op("Reshape", graph.op("Gather", [choice.shape for choice in choices], case))
