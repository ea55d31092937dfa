"""Work that must follow another package's import, without causing it."""

import sys
from collections.abc import Callable
from importlib.machinery import PathFinder
from types import ModuleType, SimpleNamespace
from typing import Any


def after_import(name: str) -> Callable[[Callable[[ModuleType], None]], None]:
    """Calls the decorated function with that module: now if it is imported, or else once it is."""

    def decorate(function: Callable[[ModuleType], None]) -> None:
        def find_spec(wanted: str, path: Any, target: Any = None) -> Any:
            spec: Any = PathFinder.find_spec(wanted, path) if wanted == name else None
            if spec:
                steps = spec.loader.exec_module, function
                spec.loader.exec_module = lambda module: [step(module) for step in steps]
            return spec

        if name in sys.modules:
            function(__import__(name))  # It waits if another thread is still importing it.
        else:
            sys.meta_path.insert(0, SimpleNamespace(find_spec=find_spec))

    return decorate
