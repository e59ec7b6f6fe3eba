"""Genome-wide screening of multivariate traits with a multivariate random forest."""

from mrfgwas.errors import InputError
from mrfgwas.version import __version__

__all__ = ["InputError", "__version__"]
