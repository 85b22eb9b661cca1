"""The exact lasso path over all SNPs and all SNP pairs, and a test of every pair.

The names in `__all__` are the public API. Every submodule is internal.
"""

from typing import TYPE_CHECKING, Any

from whinter_cli.errors import InputError
from whinter_cli.version import __version__

if TYPE_CHECKING:
    from whinter_cli.api.interactions import Interactions, find_interactions
    from whinter_cli.api.path import LassoPath, fit_path

__all__ = [
    "InputError",
    "Interactions",
    "LassoPath",
    "__version__",
    "find_interactions",
    "fit_path",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line starts without numba.
    if name in __all__:
        from whinter_cli.api import interactions, path

        return getattr(path if hasattr(path, name) else interactions, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
