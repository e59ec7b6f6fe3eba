"""Choose the reader that the settings ask for."""

from mrfgwas.errors import InputError
from mrfgwas.formats.genotypes.base import GenotypeFile
from mrfgwas.formats.genotypes.joined import JoinedFiles
from mrfgwas.formats.genotypes.paths import expand
from mrfgwas.formats.genotypes.plink1 import Plink1File
from mrfgwas.formats.source import GenotypeSource
from mrfgwas.settings import GENOTYPE_OPTIONS, Settings


def open_genotypes(settings: Settings) -> GenotypeSource:
    """Check the genotype files of a run, and learn their samples."""
    return JoinedFiles(_open_files(settings))


def _open_files(settings: Settings) -> list[GenotypeFile]:
    given = [f"--{option}" for option in GENOTYPE_OPTIONS if getattr(settings, option)]
    if not given:
        raise InputError("No genotypes are given. Use --bfile, --pfile, --vcf, --bgen or --gen.")
    if len(given) > 1:
        raise InputError(f"Give the genotypes in one format, not as {' and '.join(given)}.")
    return [Plink1File(p) for p in expand(settings.bfile, (".bed", ".bim", ".fam"), settings.chr)]
