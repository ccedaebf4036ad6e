"""Loading modules when they are first needed.

That may be inside `jit`, or in either precision. So no module of the package makes a JAX array or
reads a setting of JAX as it loads: its constants are NumPy's.
"""

import ast
import functools
import importlib
import importlib.util
import sys
import threading
from types import ModuleType
from typing import Any

_API = "hawkes_jax._api"
# Two threads that enter a library with circular imports at different modules can find it half made.
_LOADING = threading.RLock()


@functools.cache
def public_modules() -> dict[str, str]:
    """The module of each public name, read from the imports of `_api.py` without running them."""
    spec: Any = importlib.util.find_spec(_API)
    if (source := spec.loader.get_source(_API)) is None:  # A frozen program has only bytecode.
        return dict.fromkeys(load(_API).__all__, _API)
    imports = [line for line in ast.parse(source).body if isinstance(line, ast.ImportFrom)]
    return {alias.name: str(line.module) for line in imports for alias in line.names}


def load(module: str) -> ModuleType:
    """Import a module, in one thread at a time."""
    with _LOADING:
        return importlib.import_module(module)


def is_pandas(value: object, *classes: str) -> bool:
    """Whether a value is of one of these classes of pandas. It cannot be before pandas loads."""
    if sys.modules.get("pandas") is None:
        return False
    import pandas as pd

    return isinstance(value, tuple(getattr(pd, name) for name in classes))
