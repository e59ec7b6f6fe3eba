"""Sample QC."""

import numpy as np

from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.compute.parallel import thread_map
from mrfgwas.formats.contigs import normalise_contig
from mrfgwas.formats.genotypes.source import GenotypeSource
from mrfgwas.qc.filters import MALE, VariantFilters
from mrfgwas.qc.reading import tracked_blocks
from mrfgwas.settings import Settings


def missing_rates(source: GenotypeSource, sample_index: Ints, settings: Settings) -> Floats:
    """Each sample's share of missing calls, in the variants left by the subsets and INFO filter.

    As in PLINK, Y counts for males only. This takes a pass over the genotype files.
    """
    filters = VariantFilters(source, sample_index, settings)
    males = source.samples["SEX"].to_numpy()[sample_index] == MALE
    missing, expected = np.zeros((2, len(sample_index)), dtype=np.int64)
    with tracked_blocks("Sample QC", source, sample_index) as blocks:
        for verdicts in thread_map(filters.judge, blocks):
            on_y = verdicts.sites.on_contig(lambda name: normalise_contig(name) == "Y")
            for rows, carriers in (~on_y, True), (on_y, males):
                genotypes = verdicts.block.genotypes.take_variants(rows & verdicts.eligible)
                missing += carriers * genotypes.missing_by_sample()
                expected += carriers * genotypes.n_variants
    return missing / np.maximum(expected, 1)
