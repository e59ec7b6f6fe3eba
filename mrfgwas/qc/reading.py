"""A pass over the genotype files, with its progress shown."""

from collections.abc import Iterator
from contextlib import contextmanager

from mrfgwas.compute.arrays import Ints
from mrfgwas.compute.progress import track
from mrfgwas.formats.genotypes.source import GenotypeSource, VariantBlock


@contextmanager
def tracked_blocks(
    description: str, source: GenotypeSource, sample_index: Ints
) -> Iterator[Iterator[VariantBlock]]:
    """A context, so that the progress bar ends with a pass that is given up half way."""
    with track(description, source.n_variants_guess) as advance:

        def blocks() -> Iterator[VariantBlock]:
            for block in source.blocks(sample_index):
                yield block
                advance(block.genotypes.n_variants)

        yield blocks()
