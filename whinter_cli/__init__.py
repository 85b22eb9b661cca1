"""The exact lasso path over all SNPs and all SNP pairs.

`fit_path`, `LassoPath` and `InputError` are the public API. Every submodule is internal.
"""

from typing import TYPE_CHECKING, Any

from whinter_cli.errors import InputError

if TYPE_CHECKING:
    from whinter_cli.api.path import LassoPath, fit_path

__version__ = "0.1.0"
__all__ = ["InputError", "LassoPath", "__version__", "fit_path"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line starts without numba.
    if name in __all__:
        from whinter_cli.api import path

        return getattr(path, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
