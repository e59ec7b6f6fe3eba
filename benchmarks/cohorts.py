"""Simulated cohorts with known effects, for the statistical benchmarks and tests."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from bed_reader import open_bed

from benchmarks.harness import random_genotypes
from mrfgwas.analysis.steps import Dataset
from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.genotypes import genome as product
from mrfgwas.genotypes.matrix import MISSING, PackedGenotypes
from mrfgwas.traits.adjust import adjust_traits

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"
_CONTIGS = 20


class Genome(NamedTuple):
    genotypes: PackedGenotypes
    contig: Ints
    position: Ints

    @property
    def maf(self) -> Floats:
        return self.genotypes.class_counts()[:, :MISSING] @ [0, 0.5, 1] / self.genotypes.n_samples

    def dosage(self, row: int) -> Floats:
        return self.genotypes.take_variants(np.array([row])).calls()[0].astype(float)

    def dataset(
        self, traits: Floats, rng: np.random.Generator, covariates: Floats | None = None
    ) -> Dataset:
        forced = np.zeros(len(self.contig), dtype=bool)
        adjusted, seed = adjust_traits(traits, covariates), int(rng.integers(2**31))
        return Dataset(product.Genome(*self), adjusted, forced, seed)


def spread_out(genotypes: PackedGenotypes) -> Genome:
    """Deal variants along 20 contigs, 100 kb apart."""
    per_contig = -(-genotypes.n_variants // _CONTIGS)
    contig, place = np.divmod(np.arange(genotypes.n_variants), per_contig)
    return Genome(genotypes, contig, 100_000 * (place + 1))


def independent_genome(n_samples: int, n_variants: int, rng: np.random.Generator) -> Genome:
    return spread_out(random_genotypes(n_samples, n_variants, rng))


def mouse_genome(data: Path = SHARED_DATA) -> Genome:
    """Real genotypes, counting the minor allele. LD reaches for megabases."""
    with open_bed(next((data / "mouse").glob("*.bed")), num_threads=1) as bed:
        calls = bed.read(dtype="int8").T
        _, contig = np.unique(bed.chromosome, return_inverse=True)
        position = bed.bp_position
    genotypes = PackedGenotypes.from_calls(np.where(calls < 0, MISSING, calls))
    genome = Genome(genotypes.with_missing_filled(), contig, position)
    return genome._replace(genotypes=genome.genotypes.with_alleles_swapped(genome.maf > 0.5))


def subset(genome: Genome, samples: Ints, variants: Ints | slice = slice(None)) -> Genome:
    """Choose samples and variants, and drop those of MAF below 1% as QC would."""
    genotypes = genome.genotypes.take_variants(variants).take_samples(np.sort(samples))
    chosen = Genome(genotypes, genome.contig[variants], genome.position[variants])
    kept = (np.abs(chosen.maf - 0.5) <= 0.49) & (chosen.position > 0)
    return Genome(genotypes.take_variants(kept), chosen.contig[kept], chosen.position[kept])


def effect(predictor: Floats, strength: float, n_traits: int, rng: np.random.Generator) -> Floats:
    """A shift along a random direction, whose test has a noncentrality of about `strength`."""
    direction = rng.normal(size=n_traits)
    size = np.sqrt(strength / len(predictor))
    return np.outer(standardised(predictor) * size, direction / np.linalg.norm(direction))


def standardised(values: Floats) -> Floats:
    return (values - values.mean()) / values.std()


def planted_cohort(
    genome: Genome, rng: np.random.Generator, n_traits: int = 10
) -> tuple[Dataset, dict[str, Ints]]:
    """Plant nine SNPs, each on a contig of its own, and return their rows by kind."""
    maf, contigs = genome.maf, iter(rng.permutation(np.unique(genome.contig)))

    def draw(count: int, low: float = 0.3, high: float = 0.5) -> Ints:
        fitting = (low < maf) & (maf <= high)
        pools = (np.flatnonzero(fitting & (genome.contig == contig)) for contig in contigs)
        return np.array([rng.choice(next(filter(len, pools))) for _ in range(count)])

    planted = {
        "additive": draw(2),
        "uncommon": draw(2, 0.05, 0.12),
        "recessive": draw(2),
        "hub": draw(1),
        "partner": draw(2),
    }
    dosages = {kind: [genome.dosage(row) for row in rows] for kind, rows in planted.items()}
    hub = dosages["hub"][0]
    predictors = [
        *((dosage, 50) for dosage in dosages["additive"] + dosages["uncommon"]),
        *((dosage == 2, 50) for dosage in dosages["recessive"]),
        (hub, 100),
        *((standardised(hub > 0) * standardised(dosage > 0), 100) for dosage in dosages["partner"]),
    ]
    traits = rng.normal(size=(len(hub), n_traits))
    traits += sum(effect(values, strength, n_traits, rng) for values, strength in predictors)
    traits /= np.arange(1, n_traits + 1) ** 0.75  # as unequal as principal components are
    return genome.dataset(traits, rng), planted
