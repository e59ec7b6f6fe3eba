"""Sample QC."""

import numpy as np

from mrfgwas.arrays import Floats, Ints
from mrfgwas.formats.contigs import normalise_contig
from mrfgwas.formats.source import GenotypeSource
from mrfgwas.parallel import thread_map
from mrfgwas.progress import track
from mrfgwas.qc.filters import MALE, VariantFilters
from mrfgwas.settings import Settings


def missing_rates(source: GenotypeSource, sample_index: Ints, settings: Settings) -> Floats:
    """Each sample's share of missing calls, in the variants left by the subsets and INFO filter.

    As in PLINK, Y counts for males only. This takes a pass over the genotype files.
    """
    filters = VariantFilters(source, sample_index, settings)
    males = source.samples["SEX"].to_numpy()[sample_index] == MALE
    missing, expected = np.zeros((2, len(sample_index)), dtype=np.int64)
    with track("Sample QC", source.n_variants_guess) as advance:
        for verdicts in thread_map(filters.judge, source.blocks(sample_index)):
            on_y = verdicts.sites.on_contig(lambda name: normalise_contig(name) == "Y")
            for rows, carriers in (~on_y, True), (on_y, males):
                genotypes = verdicts.block.genotypes.take_variants(rows & verdicts.eligible)
                missing += carriers * genotypes.missing_by_sample()
                expected += carriers * genotypes.n_variants
            advance(len(on_y))
    return missing / np.maximum(expected, 1)
