"""Genome-wide screening of multivariate traits with a multivariate random forest.

The names in `__all__` are the public API. Every module is private, and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from mrfgwas.errors import InputError
from mrfgwas.version import __version__

__all__ = ["ForestSelector", "InputError", "Results", "__version__", "run"]

if TYPE_CHECKING:
    from mrfgwas.api import Results, run
    from mrfgwas.selector import ForestSelector
else:
    # Imported on first use, so that `mrfgwas --help` does not wait for numba and pandas.
    _HOMES = {"ForestSelector": "selector", "Results": "api", "run": "api"}

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'mrfgwas' has no attribute {name!r}")
        return getattr(import_module(f"mrfgwas.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
