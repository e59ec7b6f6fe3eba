"""How often p-values call a variant that has no effect: python -m benchmarks.calibration"""

import argparse
import logging
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np
from scipy import special

from benchmarks import cohorts
from benchmarks.harness import print_table
from mrfgwas.analysis.group import analyse, finish
from mrfgwas.analysis.steps import Dataset, prepare, scan
from mrfgwas.analysis.tasks import Permutation, Workbench
from mrfgwas.association.background import Background
from mrfgwas.compute.arrays import Flags, Floats
from mrfgwas.compute.parallel import use_threads
from mrfgwas.compute.seeds import random_stream
from mrfgwas.genotypes.components import principal_components
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.settings import Settings

Shape = tuple[int, int]
Rng = np.random.Generator

N_TRAITS = 5
# 19 permutations are the fewest that reach 5%, and the level is then exact.
SETTINGS = Settings(trees=20, prescreen_min=100, partners=40, permutations=19, pairs=10)

TRAITS: dict[str, Callable[[Shape, Rng], Floats]] = {
    "normal": lambda shape, rng: rng.normal(size=shape),
    "heavy-tailed": lambda shape, rng: (
        rng.normal(size=shape) / np.sqrt(rng.chisquare(3, (shape[0], 1)))
    ),
    "skewed": lambda shape, rng: rng.lognormal(size=shape),
    "binary": lambda shape, rng: rng.binomial(1, 0.03, shape).astype(float),
}

_mouse_genome = cache(cohorts.mouse_genome)


def _genome_at(frequencies: Floats, n_samples: int, rng: Rng) -> cohorts.Genome:
    draws = rng.random((2, len(frequencies), n_samples), dtype=np.float32)
    calls = (draws < frequencies).sum(axis=0, dtype=np.uint8)
    return cohorts.spread_out(PackedGenotypes.from_calls(calls))


def _unlinked(traits: str, low: float = 0.05, high: float = 0.5) -> Callable[..., Dataset]:
    def draw(n_samples: int, n_variants: int, rng: Rng) -> Dataset:
        genome = _genome_at(rng.uniform(low, high, (n_variants, 1)), n_samples, rng)
        return genome.dataset(TRAITS[traits]((n_samples, N_TRAITS), rng), rng)

    return draw


def _real_ld(n_samples: int, n_variants: int, rng: Rng) -> Dataset:
    mouse = _mouse_genome()
    samples = rng.choice(mouse.genotypes.n_samples, n_samples, replace=False)
    start = rng.integers(mouse.genotypes.n_variants - n_variants)
    genome = cohorts.subset(mouse, samples, slice(start, start + n_variants))
    return genome.dataset(rng.normal(size=(n_samples, N_TRAITS)), rng)


def _two_populations(spread: float) -> Callable[..., Dataset]:
    """An Fst of 0.1. The second population's traits are shifted by 1 and scaled by `spread`."""

    def draw(n_samples: int, n_variants: int, rng: Rng) -> Dataset:
        second = np.arange(n_samples) >= 0.6 * n_samples
        ancestral = rng.uniform(0.1, 0.5, (n_variants, 1))
        frequencies = rng.beta(9 * ancestral, 9 * (1 - ancestral), (n_variants, 2))
        genome = _genome_at(frequencies[:, second.astype(int)], n_samples, rng)
        genome = cohorts.subset(genome, np.arange(n_samples))
        traits = rng.normal(size=(n_samples, N_TRAITS))
        traits[second] = 1 + spread * traits[second]
        return genome.dataset(traits, rng, principal_components(genome.genotypes, 2, seed=1))

    return draw


NULL_SCENARIOS: dict[str, Callable[[int, int, Rng], Dataset]] = {
    "normal traits": _unlinked("normal"),
    "heavy-tailed traits": _unlinked("heavy-tailed"),
    "skewed traits": _unlinked("skewed"),
    "rare alleles, skewed traits": _unlinked("skewed", 0.01, 0.05),
    "real LD": _real_ld,
    "two populations": _two_populations(1),
    "two populations, unequal variance": _two_populations(1.5),
}


def false_calls(dataset: Dataset, settings: Settings) -> tuple[bool, bool, bool, int]:
    """Whether SIGNIFICANT, P_PVIM and plain CCA call any variant, and how many are selected.

    SIGNIFICANT is taken without permutations, which is when the exact tests get all of alpha.
    The permutations stop once so many have beaten the real maximum that it cannot be called.
    """
    bench = Workbench(prepare(dataset, settings.model_copy(update={"permutations": 0})))
    found = finish(bench)
    spare = int(settings.alpha * (settings.permutations + 1) + 1e-9)
    for number in range(settings.permutations):
        null = Permutation(number).run(bench)
        spare -= null.largest.max(initial=0) >= found.variants["PVIM"].to_numpy().max()
        if not spare:
            break
    by_cca = (
        np.nanmin(found.variants["P_CCA"].to_numpy()) * len(found.variants["P_CCA"].to_numpy())
        <= settings.alpha
    )
    return (
        found.variants["SIGNIFICANT"].to_numpy().any(),
        spare > 0,
        by_cca,
        found.variants["SELECTED"].to_numpy().sum(),
    )


def with_strong_snps(n_samples: int, n_variants: int, rng: Rng) -> tuple[Dataset, Flags]:
    """Five SNPs that each explain a sixth of the variance in a direction; and the rest's flags."""
    genome = cohorts.independent_genome(n_samples, n_variants, rng)
    planted = rng.choice(n_variants, 5, replace=False)
    traits = rng.normal(size=(n_samples, N_TRAITS))
    traits += sum(cohorts.effect(genome.dosage(r), n_samples / 5, N_TRAITS, rng) for r in planted)
    return genome.dataset(traits, rng), ~np.isin(np.arange(n_variants), planted)


def calls_beside_strong_snps(dataset: Dataset, null: Flags, settings: Settings) -> list[float]:
    found = analyse(dataset, settings)
    discovered = found.variants["Q_PVIM"].to_numpy() <= settings.alpha
    return [
        found.variants["SIGNIFICANT"].to_numpy()[null].any(),
        (found.variants["P_PVIM"].to_numpy()[null] <= settings.alpha).any(),
        found.pairs["SIGNIFICANT"].any(),
        discovered[null].sum() / max(discovered.sum(), 1),
        discovered[~null].mean(),
    ]


def _null_rows(n_cohorts: int, shape: Shape, seed: int) -> Iterator[list[object]]:
    for name, draw in NULL_SCENARIOS.items():
        datasets = (draw(*shape, random_stream(seed, name, number)) for number in range(n_cohorts))
        yield [name, *np.mean([false_calls(dataset, SETTINGS) for dataset in datasets], axis=0)]


def _strong_rows(n_cohorts: int, shape: Shape, seed: int) -> Iterator[list[object]]:
    streams = (random_stream(seed, "strong", number) for number in range(n_cohorts))
    results = [calls_beside_strong_snps(*with_strong_snps(*shape, r), SETTINGS) for r in streams]
    yield [*np.mean(results, axis=0)]


def _tail_rows(n_cohorts: int, shape: Shape, seed: int) -> Iterator[list[object]]:
    """Each row counts a million variants, so ten are expected."""
    rng = random_stream(seed, "tail")
    genome = _genome_at(np.geomspace(0.01, 0.5, 50_000)[:, None], shape[0], rng)
    for name, draw in TRAITS.items():
        counts = np.zeros(4, dtype=int)
        for _ in range(20):
            dataset = genome.dataset(draw((shape[0], N_TRAITS), rng), rng)
            background = Background.unrelated(dataset.traits)
            scanned = scan(dataset.genome, background, Settings(hubs=2))
            tests = scanned.associations
            p_cca = background.model().p_value(tests.r2)
            p = p_cca, tests.p_additive, tests.p_nonadditive, scanned.interactions.p
            counts += np.count_nonzero(np.less(p, 1e-5), axis=1)
        yield [name, *counts.tolist()]


_TABLES = {
    "null": (["No effect", "SIGNIFICANT", "P_PVIM", "Plain CCA", "Selected"], _null_rows),
    "strong": (
        ["SIGNIFICANT", "P_PVIM", "Pairs", "False share of Q_PVIM", "Power of Q_PVIM"],
        _strong_rows,
    ),
    "tail": (["Below 1e-5", "P_CCA", "Additive", "Non-additive", "Interaction"], _tail_rows),
}


def highest_by_chance(n_cohorts: int, rate: float, confidence: float) -> int:
    """The most cohorts with a false call that a true `rate` gives, with this confidence."""
    return int(np.ceil(special.bdtrik(confidence, n_cohorts, rate)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", choices=_TABLES, action="append")
    parser.add_argument("--cohorts", type=int, default=200)
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("--variants", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    if not cohorts.SHARED_DATA.is_dir():
        del NULL_SCENARIOS["real LD"]
    limit = highest_by_chance(args.cohorts, 0.05, 0.975) / args.cohorts
    print(f"A true rate of 0.05 exceeds {limit:.3g} in under 2.5% of such runs.\n")
    with use_threads(1):
        for header, rows in (_TABLES[name] for name in args.table or _TABLES):
            print_table(header, rows(args.cohorts, (args.samples, args.variants), args.seed))


if __name__ == "__main__":
    main()
