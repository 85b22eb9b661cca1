"""The exact lasso path over all SNPs and all SNP pairs, and a test of every pair.

The names in `__all__` are the public API. Every submodule is internal.
"""

from importlib import import_module, util
from typing import TYPE_CHECKING, Any

from whinter_cli.errors import InputError as InputError
from whinter_cli.version import __version__ as __version__

if TYPE_CHECKING:
    from whinter_cli.api.analyses import *  # noqa: F403
    from whinter_cli.api.estimators import *  # noqa: F403
    from whinter_cli.api.interactions import *  # noqa: F403
    from whinter_cli.api.path import *  # noqa: F403

_HOMES = {
    **dict.fromkeys(["fit", "epistasis", "gxe", "combine", "load", "Result"], "analyses"),
    **dict.fromkeys(["WhinterRegressor", "WhinterClassifier"], "estimators"),
    **dict.fromkeys(["fit_path", "LassoPath"], "path"),
    **dict.fromkeys(["find_interactions", "Interactions"], "interactions"),
}
__all__ = ["InputError", "__version__"]
__all__ += [name for name in _HOMES if _HOMES[name] != "estimators" or util.find_spec("sklearn")]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that the command line starts without numba.
    if name in _HOMES:
        return getattr(import_module(f"whinter_cli.api.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
