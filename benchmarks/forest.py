"""The forest beside scikit-learn, ranger and randomForestSRC, on one thread, with equal settings.

    python -m benchmarks.forest [reference] [others] [rfsrc] [cpus] [threads] [scaling]

mrfgwas's time includes its set-up and PVIM. The peers only fit their trees. An R package is
taken from the first Rscript on the PATH that has it.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import tracemalloc
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
from llvmlite.binding import get_host_cpu_features

from benchmarks.harness import Cost, measure, print_table, random_genotypes
from mrfgwas.compute.arrays import Floats
from mrfgwas.compute.parallel import use_threads
from mrfgwas.forest import Forest, ForestParams
from mrfgwas.forest.split import LEAF
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.settings import Settings

Row = tuple[object, ...]

DEEP = ForestParams(mtry=1 / 3, sample_fraction=0.632, min_leaf=5, max_depth=0)
PAPER_RULE = replace(DEEP, per_node_whitening=True, exact_permutation=False)
SHALLOW = replace(DEEP, mtry=Settings().mtry, max_depth=Settings().max_depth)  # a default round


@dataclass(frozen=True)
class Case:
    """By default the reference forest, which has the size of the paper's female cohort."""

    n_samples: int = 1452
    n_features: int = 97_786
    n_traits: int = 50
    params: ForestParams = DEEP
    continuous: bool = False
    n_trees: int = 20  # that mrfgwas grows; a peer grows a twentieth

    @property
    def features(self) -> PackedGenotypes | Floats:
        return _features(self.n_samples, self.n_features, self.continuous)

    @property
    def traits(self) -> Floats:
        return np.random.default_rng(1).normal(size=(self.n_samples, self.n_traits))

    def table(self, dtype: type) -> np.ndarray:
        """The features as the peers want them: a column each, unpacked."""
        features = self.features
        rows = features.calls() if isinstance(features, PackedGenotypes) else features
        return rows.astype(dtype, copy=False).T


REFERENCE = Case()
SMALL = Case(n_features=2000, n_trees=200)
SCREENED = Case(n_features=1000, params=SHALLOW, n_trees=1000)
PEER_HEADER = "Forest", "mrfgwas, CPU ms a tree", "Peer", "Peer, CPU ms a tree", "Times faster"

R_INPUT = """
arguments <- commandArgs(TRUE); sizes <- as.integer(arguments[-(1:2)])
x <- matrix(as.double(readBin(arguments[1], "raw", sizes[1] * sizes[2])), sizes[1])
y <- matrix(readBin(arguments[2], "double", sizes[1] * sizes[3]), sizes[1])
colnames(x) <- paste0("x", seq_len(sizes[2])); colnames(y) <- paste0("y", seq_len(sizes[3]))
"""
# The time of one tree is the difference between two forests, which leaves the peer's set-up out.
RANGER_SCRIPT = """
cpu <- function(trees) sum(system.time(ranger::ranger(
  x = x, y = y[, 1], num.trees = trees, mtry = sizes[4], max.depth = sizes[5], min.node.size = 1,
  replace = FALSE, sample.fraction = 0.632, num.threads = 1, oob.error = FALSE, verbose = FALSE,
  seed = 1))[1:2])
cat((cpu(5) - cpu(1)) / 4)
"""
# Its default rule for many outcomes is squared error, and its bags hold 63.2% of the samples.
RFSRC_SCRIPT = """
options(rf.cores = 1, mc.cores = 1)
model <- as.formula(sprintf("Multivar(%s) ~ .", paste(colnames(y), collapse = ",")))
cpu <- function(trees) sum(system.time(randomForestSRC::rfsrc(
  model, data.frame(y, x), ntree = trees, mtry = sizes[4], nodesize = 5, nsplit = 0,
  importance = "none", perf.type = "none", forest = FALSE, seed = -1))[1:2])
invisible(loadNamespace("randomForestSRC"))
cat((cpu(3) - cpu(1)) / 2)
"""


@lru_cache(maxsize=1)
def _features(n_samples: int, n_features: int, continuous: bool) -> PackedGenotypes | Floats:
    rng = np.random.default_rng(0)
    if continuous:
        return rng.random((n_features, n_samples), dtype=np.float32)
    return random_genotypes(n_samples, n_features, rng)


def _run(case: Case, features: PackedGenotypes | Floats, n_trees: int) -> None:
    Forest(features, case.traits, case.traits, case.params, seed=1).importance(range(n_trees))


def our_cost(case: Case, threads: int = 1) -> Cost:
    """The cost of one tree, with the kernels already compiled."""
    features, few = case.features, slice(10)
    _run(case, features[few] if case.continuous else features.take_variants(few), 1)
    with use_threads(threads):
        cost = measure(lambda: _run(case, features, case.n_trees))
    return Cost(cost.cpu / case.n_trees, cost.wall / case.n_trees)


@cache
def scikit_learn_seconds(case: Case) -> float:
    from sklearn.tree import DecisionTreeRegressor

    table, traits, params = case.table(np.float32), case.traits, case.params
    rng, n_trees = np.random.default_rng(2), max(1, case.n_trees // 20)

    def fit() -> None:
        for seed in range(n_trees):
            in_bag = rng.permutation(case.n_samples) < params.n_in_bag(case.n_samples)
            DecisionTreeRegressor(
                max_features=params.n_candidates(case.n_features),
                min_samples_leaf=params.min_leaf,
                max_depth=params.max_depth or None,
                random_state=seed,
            ).fit(table, traits, sample_weight=in_bag.astype(float), check_input=False)

    return measure(fit).cpu / n_trees


def reference_tree_seconds() -> float:
    """T, the yardstick of the other benchmarks: scikit-learn's CPU time for a reference tree."""
    return scikit_learn_seconds(REFERENCE)


def r_seconds(package: str, script: str, case: Case) -> float | None:
    """What the script prints, or None where no Rscript on the PATH has the package."""
    programs = filter(None, (shutil.which("Rscript", path=folder) for folder in os.get_exec_path()))
    probes = ([program, "-e", f"library({package})"] for program in programs)
    found = (probe for probe in probes if not subprocess.run(probe, capture_output=True).returncode)
    if (probe := next(found, None)) is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        source, calls, traits = (Path(folder, name) for name in ("fit.R", "calls", "traits"))
        source.write_text(R_INPUT + script)
        case.table(np.uint8).T.tofile(calls)
        case.traits.T.tofile(traits)
        mtry = case.params.n_candidates(case.n_features)
        sizes = case.n_samples, case.n_features, case.n_traits, mtry, case.params.max_depth
        return float(subprocess.check_output([probe[0], source, calls, traits, *map(str, sizes)]))


def _compared(name: str, ours: float, peer: str, theirs: float) -> Row:
    return name, 1000 * ours, peer, 1000 * theirs, theirs / ours


def _beside_scikit_learn(name: str, case: Case) -> Row:
    return _compared(name, our_cost(case).cpu, "scikit-learn", scikit_learn_seconds(case))


def reference() -> Iterator[Row]:
    yield _beside_scikit_learn("Reference: 1,452 x 97,786 SNPs x 50 traits", REFERENCE)


def others() -> Iterator[Row]:
    paper = our_cost(Case(params=PAPER_RULE)).cpu
    yield _compared(
        "`paper` rule", paper, "scikit-learn, its own rule", scikit_learn_seconds(REFERENCE)
    )
    # Debian's ranger cannot limit the size of a leaf, so here the depth limits both forests.
    one_trait = Case(n_traits=1, params=replace(DEEP, min_leaf=1, max_depth=8))
    if ranger := r_seconds("ranger", RANGER_SCRIPT, one_trait):
        yield _compared("1 trait, depth 8", our_cost(one_trait).cpu, "ranger", ranger)
    else:
        yield _beside_scikit_learn("1 trait, depth 8 (ranger is not installed)", one_trait)
    yield _beside_scikit_learn("5 traits", Case(n_traits=5))
    yield _beside_scikit_learn("200 traits", Case(n_traits=200, n_trees=5))
    yield _beside_scikit_learn("2,000 SNPs", SMALL)
    yield _beside_scikit_learn("A default round, 1,000 SNPs", SCREENED)
    yield _beside_scikit_learn("Continuous features", Case(continuous=True, n_trees=5))


def rfsrc() -> Iterator[Row]:
    """The paper's own package, on few SNPs: a reference tree would take it minutes."""
    if seconds := r_seconds("randomForestSRC", RFSRC_SCRIPT, SMALL):
        yield _compared("2,000 SNPs", our_cost(SMALL).cpu, "randomForestSRC", seconds)
    else:
        print("randomForestSRC is not installed", file=sys.stderr)


def cpus() -> Iterator[Row]:
    """The reference forest, compiled for less than this CPU may have."""
    targets = {"Generic CPU": "generic"}
    if get_host_cpu_features().get("avx2"):
        targets = {"AVX2 only": "x86-64-v3"} | targets
    code = "from benchmarks.forest import REFERENCE, our_cost; print(our_cost(REFERENCE).cpu)"
    for name, target in targets.items():
        env = os.environ | {"NUMBA_CPU_NAME": target, "NUMBA_CPU_FEATURES": ""}
        ours = float(subprocess.check_output([sys.executable, "-c", code], env=env))
        yield _compared(name, ours, "scikit-learn", scikit_learn_seconds(REFERENCE))


def threads() -> Iterator[Row]:
    screened = replace(SCREENED, n_trees=4000)
    whole_task = replace(REFERENCE, n_trees=100)
    for name, case in {"Reference": whole_task, "A default round, 1,000 SNPs": screened}.items():
        one, two = (1000 * our_cost(case, count).wall for count in (1, 2))
        yield name, one, two, one / two


def scaling() -> Iterator[Row]:
    """Work is the samples of all split nodes times the candidates, which grows as n log n p."""
    base = Case(n_features=9779)
    genome = Case(n_features=453_273, params=SHALLOW, n_trees=10)
    for case in base, replace(base, n_samples=14_520, n_trees=5), REFERENCE, genome:
        seconds = our_cost(case).cpu
        tracemalloc.start()
        forest = Forest(case.features, case.traits, case.traits, case.params, seed=1)
        forest.importance(range(1), pairs=True, by_trait=True)
        peak = tracemalloc.get_traced_memory()[1] + case.features.packed.nbytes
        tracemalloc.stop()
        nodes, mtry = (
            next(forest.rounds(range(5))).trees.nodes,
            case.params.n_candidates(case.n_features),
        )
        work = (nodes["stop"] - nodes["start"])[nodes["feature"] != LEAF].sum() / 5 * mtry
        sizes = case.n_samples, case.n_features, mtry, case.params.max_depth or "any"
        yield *sizes, 1000 * seconds, 1e9 * seconds / work, peak / 2**20


def main(parts: list[str]) -> None:
    compared = {"reference": reference, "others": others, "rfsrc": rfsrc, "cpus": cpus}
    known = [*compared, "threads", "scaling"]
    if set(parts) - set(known):
        raise SystemExit(__doc__)
    parts = parts or known
    if chosen := [rows for name, rows in compared.items() if name in parts]:
        print_table(PEER_HEADER, (row for rows in chosen for row in rows()))
    if "threads" in parts:
        print_table(("Forest", "1 thread, wall ms a tree", "2 threads", "Times faster"), threads())
    if "scaling" in parts:
        sizes = "Samples", "SNPs", "mtry", "Depth"
        print_table(
            (*sizes, "CPU ms a tree", "ns a sample and candidate", "MiB of arrays"), scaling()
        )


if __name__ == "__main__":
    main(sys.argv[1:])
