"""False calls on real, related genotypes: python -m benchmarks.related

Every variant of the odd chromosomes has a small effect, so any call on another one is false.
The forest is scaled down, since SIGNIFICANT hardly depends on it.
"""

import argparse
import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from benchmarks.calibration import false_calls, highest_by_chance
from benchmarks.harness import print_table
from benchmarks.real import RealCohort, dosages, kinship_reused, minor_frequency
from mrfgwas.analysis.group import analyse, finish
from mrfgwas.analysis.steps import Dataset, fit_model, prepare
from mrfgwas.analysis.tasks import Workbench
from mrfgwas.association.f_test import inflation_of
from mrfgwas.compute.arrays import Flags, Floats
from mrfgwas.compute.parallel import use_threads
from mrfgwas.compute.seeds import random_stream
from mrfgwas.genotypes.genome import Genome
from mrfgwas.genotypes.ld import squared_correlations
from mrfgwas.settings import Settings

Rng = np.random.Generator

SETTINGS = Settings(prescreen="none", trees=1, rounds=2, mtry=0.1, pair_scan="none")
HERITABILITIES: dict[str, Callable[[int], Floats]] = {
    "0.4": lambda n_traits: np.full(n_traits, 0.4),
    "0 and 0.85": lambda n_traits: np.arange(n_traits) % 2 * 0.85,
}
SEED = 2  # other seeds served while the method was chosen
SPREAD = np.linspace(0.1, 0.7, 4)


@cache
def cohort(name: str) -> RealCohort:
    return RealCohort(
        name, n_samples=1000 if name == "mice" else 600, step=1 if name == "mice" else 5
    )


def null_result(dataset: Dataset, is_null: Flags, settings: Settings) -> tuple[bool, Floats]:
    """Whether there is a false call, and the additive p-values.

    The model is fitted to all chromosomes, and those without effects are tested alone. That is
    stricter, since they then get all of the error rate. It also spares the search for the hundreds
    of true signals that many heritable traits have.
    """
    related, tested = fit_model(dataset, settings), only(dataset, is_null)
    prepared = prepare(
        tested, settings, lambda step, _, __, run: related if step == "model" else run()
    )
    found = finish(Workbench(prepared))
    return found.summary["significant"] > 0, found.variants["P_ADDITIVE"].to_numpy()


def rates(results: Iterable[tuple[bool, Floats]]) -> list[float]:
    """The family-wise error, and the inflation of all cohorts' p-values together."""
    is_wrong, p = zip(*results, strict=True)
    return [np.mean(is_wrong), inflation_of(np.concatenate(p))]


def only(dataset: Dataset, kept: Flags, with_pruned: bool = False) -> Dataset:
    genome = dataset.genome
    rest = Genome(genome.genotypes.take_variants(kept), genome.contig[kept], genome.position[kept])
    if with_pruned:
        rest = replace(rest, pruned=genome.pruned)
    return replace(dataset, genome=rest, forced=dataset.forced[kept])


def mostly_zeros(real: RealCohort, rng: Rng) -> Floats:
    """One trait, which is 0 in nine samples of ten and otherwise log-normal."""
    return (rng.random((real.n_samples, 1)) < 0.1) * rng.lognormal(size=(real.n_samples, 1))


def random_gaps(real: RealCohort, rng: Rng) -> Floats:
    traits = real.polygenic(SPREAD, rng)
    return np.where(rng.random(traits.shape) < 0.2, np.nan, traits)


def gaps_by_ancestry(real: RealCohort, rng: Rng) -> Floats:
    """Half of the traits are measured on one side of the first PC alone."""
    traits = real.polygenic(SPREAD, rng)
    traits[real.pcs[:, 0] > np.median(real.pcs[:, 0]), :2] = np.nan
    return traits


def differs_by_sex(real: RealCohort, rng: Rng) -> Floats:
    return real.polygenic(SPREAD, rng) + 1.8 * (real.sex == 1)[:, None]


HARD_NULLS = {
    "Sex unstated, a trait that differs by sex; with X": ("gough", differs_by_sex),
    "Mostly zeros, mice": ("mice", mostly_zeros),
    "Mostly zeros, rice": ("rice", mostly_zeros),
    "20% of cells missing, mice": ("mice", random_gaps),
    "Gaps that follow ancestry, mice": ("mice", gaps_by_ancestry),
    "Gaps that follow ancestry, rice": ("rice", gaps_by_ancestry),
}


def with_hidden_snp(real: RealCohort, share: float, rng: Rng) -> Dataset:
    """One additive SNP explains `share` of a trait, and goes with all of its close proxies."""
    genome = real.genome
    row = rng.choice(np.flatnonzero(minor_frequency(genome.genotypes) > 0.2))
    dosage = dosages(genome.genotypes.take_variants([row]))[0]
    traits = rng.normal(size=(real.n_samples, 4))
    traits[:, 0] += dosage / dosage.std() * np.sqrt(share / (1 - share))
    seen = squared_correlations(genome.genotypes, row, np.arange(len(genome.contig))) < 0.8
    return only(real.dataset(traits, rng), seen)


def _streams(n_cohorts: int, *name: object) -> Iterator[Rng]:
    return (random_stream(SEED, *map(str, name), number) for number in range(n_cohorts))


def _polygenic_rows(n_cohorts: int, settings: Settings) -> Iterator[list[object]]:
    for name in ("mice", "rice"):
        real = cohort(name)
        for n_traits in (4, 20, 50):
            for label, of in HERITABILITIES.items():
                streams = _streams(n_cohorts, name, n_traits, label)
                datasets = (real.dataset(real.polygenic(of(n_traits), rng), rng) for rng in streams)
                results = [null_result(each, ~real.is_odd, settings) for each in datasets]
                yield [name, n_traits, label, *rates(results)]


def _pc_rows(n_cohorts: int, settings: Settings) -> Iterator[list[object]]:
    plain = settings.model_copy(update={"mixed_model": "off", "hubs": 0})
    for name in ("mice", "rice"):
        real, streams = cohort(name), _streams(n_cohorts, name, 4, "0.4")
        datasets = (real.dataset(real.polygenic(np.full(4, 0.4), r), r, real.pcs) for r in streams)
        yield [
            name,
            *rates(null_result(each, ~real.is_odd, plain) for each in datasets),
        ]


def _hard_rows(n_cohorts: int, settings: Settings) -> Iterator[list[object]]:
    for label, (name, draw) in HARD_NULLS.items():
        real = cohort(name)
        is_null = ~real.is_odd | (draw is mostly_zeros)
        datasets = (real.dataset(draw(real, rng), rng) for rng in _streams(n_cohorts, label))
        yield [label, *rates(null_result(each, is_null, settings) for each in datasets)]


def _hidden_rows(n_cohorts: int, settings: Settings) -> Iterator[list[object]]:
    for share in (1 / 3, 0.1):
        datasets = (with_hidden_snp(cohort("mice"), share, r) for r in _streams(n_cohorts, share))
        yield [
            share,
            np.mean([analyse(each, settings).pairs["SIGNIFICANT"].any() for each in datasets]),
        ]


def _pvim_rows(n_cohorts: int, settings: Settings) -> Iterator[list[object]]:
    """The traits follow the families through all chromosomes, and no variant stands out."""
    real = RealCohort("mice", n_samples=400, step=4)
    scaled = settings.model_copy(update={"trees": 10, "hubs": 0, "permutations": 19})
    everywhere = np.ones(len(real.is_odd), bool)
    for mode in ("auto", "off"):
        streams, chosen = (
            _streams(n_cohorts, "pvim"),
            scaled.model_copy(update={"mixed_model": mode}),
        )
        datasets = (real.dataset(real.polygenic(SPREAD, rng, everywhere), rng) for rng in streams)
        yield [mode, np.mean([false_calls(each, chosen)[1] for each in datasets])]


_ERRORS = ["Family-wise error", "Inflation"]
_TABLES = {
    "polygenic": (["Genotypes", "Traits", "Heritability", *_ERRORS], _polygenic_rows),
    "pcs": (["With 10 PCs and no mixed model", *_ERRORS], _pc_rows),
    "hard": (["Null", *_ERRORS], _hard_rows),
    "hidden": (["Share that a hidden SNP explains", "Cohorts with a pair"], _hidden_rows),
    "pvim": (["--mixed-model", "Cohorts with P_PVIM at 5%"], _pvim_rows),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", choices=_TABLES, action="append")
    parser.add_argument("--cohorts", type=int, default=100)
    parser.add_argument("--pair-scan", choices=["none", "all"], default="none")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    limit = highest_by_chance(args.cohorts, 0.05, 0.975) / args.cohorts
    print(f"A true rate of 0.05 exceeds {limit:.3g} in under 2.5% of such runs.\n")
    settings = SETTINGS.model_copy(update={"pair_scan": args.pair_scan})
    with use_threads(1), kinship_reused():
        for header, rows in (_TABLES[name] for name in args.table or _TABLES):
            print_table(header, rows(args.cohorts, settings))


if __name__ == "__main__":
    main()
