"""Lets a function take arrays on any mesh."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import jax

Function = TypeVar("Function", bound=Callable)


def on_any_mesh(function: Function) -> Function:
    """On explicit axes, JAX wants every gather's sharding spelled out. This leaves it to XLA."""

    @wraps(function)
    def wrapped(*arguments: Any, **named: Any) -> Any:
        leaves, structure = jax.tree.flatten((arguments, named))
        arrays = {at: leaf for at, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}
        meshes = (jax.typeof(array).sharding.mesh for array in arrays.values())
        if not (mesh := next((mesh for mesh in meshes if mesh.explicit_axes), None)):
            return function(*arguments, **named)

        def call(arrays: dict[int, jax.Array]) -> Any:
            given = [arrays.get(at, leaf) for at, leaf in enumerate(leaves)]
            arguments, named = jax.tree.unflatten(structure, given)
            return function(*arguments, **named)

        with jax.sharding.use_abstract_mesh(mesh):
            return jax.jit(jax.sharding.auto_axes(call, out_sharding=jax.P()))(arrays)

    return wrapped  # type: ignore[return-value]
