"""Genotype files of every format, streamed through one interface."""

from mrfgwas.formats.genotypes.opening import open_genotypes
from mrfgwas.formats.genotypes.plink1 import write_plink1

__all__ = ["open_genotypes", "write_plink1"]
