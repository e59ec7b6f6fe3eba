"""How often each method finds planted SNPs: python -m benchmarks.power"""

import argparse
import logging
import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks import cohorts
from benchmarks.harness import print_table
from benchmarks.pairs import pure_pairs
from mrfgwas.analysis.group import analyse
from mrfgwas.analysis.steps import SCREEN_SETTINGS, Dataset, prepare
from mrfgwas.analysis.trees import GroupForest
from mrfgwas.compute.arrays import Flags, Floats, Ints
from mrfgwas.compute.parallel import use_threads
from mrfgwas.compute.seeds import random_stream
from mrfgwas.errors import InputError
from mrfgwas.genotypes.ld import squared_correlations
from mrfgwas.settings import Settings

N_SAMPLES, N_VARIANTS = 1000, 20_000
TOP = 15
N_PAIRS, PAIR_NONCENTRALITY = 10, 100  # in a cohort, which has as many traits as pairs

# Each changes the default in one way. Other rounds keep trees x rounds, and so the cost.
ALTERNATIVES: list[dict[str, Any]] = [
    {},
    {"rounds": 1, "trees": 1000},
    {"rounds": 10, "trees": 100},
    {"trees": 50},
    {"mtry": 0.3},
    {"max_depth": 2},
    {"max_depth": 6},
    {"partners": 0},
    {"split": "euclidean", "loss": "euclidean"},
]


class Truth:
    """A planted SNP is found if it or a close proxy is. Noise is what has no LD with any."""

    def __init__(self, dataset: Dataset, planted: dict[str, Ints]) -> None:
        self.proxies: dict[str, list[Ints]] = defaultdict(list)
        self.noise = np.ones(len(dataset.genome.contig), dtype=bool)
        for kind, rows in planted.items():
            for row in rows:
                contig = np.flatnonzero(dataset.genome.contig == dataset.genome.contig[row])
                r2 = squared_correlations(dataset.genotypes, row, contig)
                self.proxies[kind].append(contig[r2 >= 0.8])
                self.noise[contig[r2 >= 0.05]] = False

    def called(self, flags: Flags) -> list[float]:
        """The share found of each kind, and the number of noise variants called."""
        found = [np.mean([flags[rows].any() for rows in kind]) for kind in self.proxies.values()]
        return [*found, np.count_nonzero(flags & self.noise)]

    def on_top(self, scores: Floats) -> list[float]:
        """As `called`, for the top ranks. A planted SNP's neighbours in LD take up none of them."""
        best = [scores[rows].max() for kind in self.proxies.values() for rows in kind]
        limit = np.sort(np.append(scores[self.noise], best))[-TOP]
        return self.called((scores >= limit) & (scores > 0))


def compare_methods(dataset: Dataset, truth: Truth) -> Iterator[tuple[str, list[float]]]:
    start = time.process_time()
    found = analyse(dataset, Settings())
    seconds = time.process_time() - start
    p_cca = np.nan_to_num(found.variants["P_CCA"].to_numpy(), nan=1)
    yield "Default: SIGNIFICANT", [*truth.called(found.variants["SIGNIFICANT"].to_numpy()), seconds]
    yield "CCA: Bonferroni", [*truth.called(p_cca * len(p_cca) <= 0.05), np.nan]
    yield "Default: SELECTED", [*truth.called(found.variants["SELECTED"].to_numpy()), np.nan]
    pvim, selected, seconds = _paper_preset(dataset)
    yield "Paper preset: SELECTED", [*truth.called(selected), seconds]
    yield f"Default: top {TOP} by PVIM", [*truth.on_top(found.variants["PVIM"].to_numpy()), np.nan]
    yield f"Paper preset: top {TOP} by PVIM", [*truth.on_top(pvim), np.nan]
    yield f"CCA: top {TOP}", [*truth.on_top(-np.log(p_cca)), np.nan]


def _paper_preset(dataset: Dataset) -> tuple[Floats, Flags, float]:
    start = time.process_time()
    try:
        found = analyse(dataset, Settings(preset="paper", hubs=0, pairs=0))
        pvim, selected = found.variants["PVIM"].to_numpy(), found.variants["SELECTED"].to_numpy()
    except InputError:  # its LASSO kept nothing
        pvim, selected = (
            np.zeros(len(dataset.genome.contig)),
            np.zeros(len(dataset.genome.contig), dtype=bool),
        )
    return pvim, selected, time.process_time() - start


def compare_settings(dataset: Dataset, truth: Truth) -> Iterator[tuple[str, list[float]]]:
    """The time is that of the forest alone."""
    by_screen = {}
    for changes in ALTERNATIVES:
        settings = Settings(**changes)
        key = tuple(getattr(settings, name) for name in SCREEN_SETTINGS)
        if key not in by_screen:
            by_screen[key] = prepare(dataset, settings)
        prepared = replace(by_screen[key], settings=settings)
        start, pvim = time.process_time(), np.zeros(dataset.genotypes.n_variants)
        pvim[prepared.screen.rows] = GroupForest(prepared, ()).grow(range(settings.trees)).pvim
        flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in changes.items())
        yield flags or "Default", [*truth.on_top(pvim), time.process_time() - start]


def pure_pair_power(genome: cohorts.Genome, form: str, rng: np.random.Generator) -> float:
    """The share listed as significant, of planted pairs whose variants have no effect alone.

    The effects are at right angles. Otherwise each is noise to the others, and has less than its
    stated noncentrality.
    """
    planted, products = pure_pairs(genome, N_PAIRS, (form, form), rng)
    directions = np.linalg.qr(rng.normal(size=(N_PAIRS, N_PAIRS))).Q
    effects = np.column_stack([cohorts.standardised(product) for product in products]) @ directions
    traits = rng.normal(size=effects.shape) + effects * np.sqrt(PAIR_NONCENTRALITY / N_SAMPLES)
    pairs = analyse(genome.dataset(traits, rng), Settings(pair_scan="all", trees=20)).pairs
    called = set(map(frozenset, pairs.query("SIGNIFICANT")[["first", "second"]].to_numpy()))
    return float(np.mean([frozenset(pair) in called for pair in planted]))


def pair_rows(n_cohorts: int, seed: int) -> Iterator[list[object]]:
    for form in ("dosage", "carrier"):
        streams = (random_stream(seed, "power", form, number) for number in range(n_cohorts))
        found = [
            pure_pair_power(cohorts.independent_genome(N_SAMPLES, N_VARIANTS, rng), form, rng)
            for rng in streams
        ]
        yield [form, N_PAIRS * n_cohorts, np.mean(found)]


def planted_cohorts(n_cohorts: int, real_ld: bool, seed: int) -> Iterator[tuple[Dataset, Truth]]:
    mouse = cohorts.mouse_genome() if real_ld else None
    for number in range(n_cohorts):
        rng = random_stream(seed, "power", number)
        if mouse is None:
            genome = cohorts.independent_genome(N_SAMPLES, N_VARIANTS, rng)
        else:
            genome = cohorts.subset(mouse, rng.permutation(mouse.genotypes.n_samples)[:N_SAMPLES])
        dataset, planted = cohorts.planted_cohort(genome, rng)
        yield dataset, Truth(dataset, planted)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", type=int, default=100)
    parser.add_argument("--real-ld", action="store_true", help="plant on the mouse genotypes")
    parser.add_argument("--settings", action="store_true", help="compare forest settings")
    parser.add_argument("--pairs", action="store_true", help="plant pairs with no effect alone")
    parser.add_argument("--seed", type=int, default=2, help="seed 1 served for tuning")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    if args.pairs:
        with use_threads(1):
            header = ["Product, with --pair-scan all", "Pairs planted", "Found"]
            print_table(header, pair_rows(args.cohorts, args.seed))
        return
    compare = compare_settings if args.settings else compare_methods
    results = defaultdict(list)
    with use_threads(1):
        for dataset, truth in planted_cohorts(args.cohorts, args.real_ld, args.seed):
            for name, values in compare(dataset, truth):
                results[name].append(values)
    rows = (
        [name, *np.mean(values, axis=0)[:-1], _median_time(values)]
        for name, values in results.items()
    )
    print_table(["", *map(str.capitalize, truth.proxies), "Noise variants", "CPU s"], rows)


def _median_time(values: list[list[float]]) -> float | str:
    """The median leaves out the first cohort's compiling."""
    seconds = np.median(np.array(values)[:, -1])
    return "" if np.isnan(seconds) else seconds


if __name__ == "__main__":
    main()
