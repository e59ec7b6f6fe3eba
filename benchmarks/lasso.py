"""The LASSO beside scikit-learn's, packed products beside BLAS, and the whole pre-screen.

Run with `python -m benchmarks.lasso`. All times are CPU seconds on one thread.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import MultiTaskLasso

from benchmarks.harness import measure, print_table, random_genotypes
from mrfgwas.compute.arrays import Floats
from mrfgwas.compute.parallel import spans, use_threads
from mrfgwas.genotypes.components import principal_components
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.genotypes.products import centred_coding, expand, multiply, multiply_roughly
from mrfgwas.lasso.features import standardise
from mrfgwas.lasso.fit import Fit, fit_lasso, measure_pulls
from mrfgwas.lasso.screen import lasso_screen
from mrfgwas.settings import Settings

N_SAMPLES, N_VARIANTS, N_TRAITS = 1452, 100_000, 50
GENOME = 453_273
SAME_OBJECTIVE = 1e-6


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    results = []
    cost = measure(lambda: results.append(function()))
    return results[0], cost.cpu


def intercept(n_samples: int) -> Floats:
    return np.full((n_samples, 1), n_samples**-0.5)


def plant(genotypes: PackedGenotypes, n_traits: int, n_causal: int) -> Floats:
    """Centred noise, and additive effects that each have a non-centrality of 100."""
    rng, n_samples = np.random.default_rng(2), genotypes.n_samples
    causal = genotypes.take_variants(rng.choice(genotypes.n_variants, n_causal, replace=False))
    effects = rng.standard_normal((n_causal, n_traits))
    effects *= np.sqrt(100 / n_samples) / np.linalg.norm(effects, axis=1, keepdims=True)
    traits = rng.standard_normal((n_samples, n_traits))
    traits += standardise(causal, intercept(n_samples)).dense().T @ effects
    return (traits - traits.mean(axis=0)).astype(np.float32)


def objective(dense: Floats, traits: Floats, coefficients: Floats, penalty: float) -> float:
    active = coefficients.any(axis=1)
    effects = coefficients[active].astype(np.float64)
    loss = np.sum((traits - dense[active].T @ effects) ** 2) / (2 * len(traits))
    return loss + penalty * np.linalg.norm(effects, axis=1).sum()


def fit_scikit_learn(
    dense: Floats, traits: Floats, penalty: float, target: float
) -> tuple[float, float]:
    """The objective and time of the fewest epochs that reach `target`.

    Its own stopping rule would run on past that, so a trial counts the epochs first.
    """
    solver = partial(MultiTaskLasso, penalty, fit_intercept=False, copy_X=False, tol=0)
    trial = solver(max_iter=1, warm_start=True)
    for epochs in range(1, 100):
        reached = objective(dense, traits, trial.fit(dense.T, traits).coef_.T, penalty)
        if reached <= target:
            model, seconds = timed(partial(solver(max_iter=epochs).fit, dense.T, traits))
            return objective(dense, traits, model.coef_.T, penalty), seconds
    raise RuntimeError("scikit-learn did not reach the same objective")


def compare_fits(genotypes: PackedGenotypes) -> Iterator[list[Any]]:
    """Both start from zero. Only mrfgwas pays for standardising; both work in float32."""
    traits, basis = plant(genotypes, N_TRAITS, 20), intercept(N_SAMPLES)
    design = standardise(genotypes, basis)
    dense, pulls = design.dense(), np.sort(measure_pulls(design, traits))

    def fit_from_calls(penalty: float) -> Fit:
        return fit_lasso(standardise(genotypes, basis), traits, penalty)

    for rank in 500, 20_000:
        penalty = float(pulls[-rank])
        # So short a run is easily disturbed, hence the median of five.
        runs = [timed(partial(fit_from_calls, penalty)) for _ in range(5)]
        fit, ours = runs[0][0], float(np.median([seconds for _, seconds in runs]))
        value = objective(dense, traits, fit.model.on(np.arange(len(dense))), penalty)
        their_value, theirs = fit_scikit_learn(dense, traits, penalty, value * (1 + SAME_OBJECTIVE))
        yield [len(fit.model.rows), ours, theirs, theirs / ours, value / their_value - 1]


def compare_products(genotypes: PackedGenotypes) -> Iterator[list[Any]]:
    coding = centred_coding(genotypes.class_counts()).astype(np.float32)

    def with_blas(matrix: Floats) -> list[Floats]:
        blocks = spans(genotypes.n_variants, 256)
        return [expand(genotypes.take_variants(rows), coding[rows]) @ matrix for rows in blocks]

    for n_columns in 10, 50, 550:
        matrix = np.random.default_rng(3).standard_normal((N_SAMPLES, n_columns), dtype=np.float32)
        packed = (partial(product, genotypes, coding) for product in (multiply, multiply_roughly))
        exact, rough, theirs = (
            min(measure(partial(product, matrix)).cpu for _ in range(3))
            for product in (*packed, with_blas)
        )
        yield [n_columns, exact, rough, theirs, theirs / exact, theirs / rough]


def time_screen(genotypes: PackedGenotypes, n_traits: int, n_causal: int) -> list[Any]:
    default = Settings()
    run = partial(
        lasso_screen,
        genotypes,
        plant(genotypes, n_traits, n_causal),
        intercept(genotypes.n_samples),
        folds=default.cv_folds,
        at_least=default.prescreen_min,
        at_most=default.prescreen_max,
        seed=default.seed,
    )
    screen, seconds = timed(run)
    shape = f"{genotypes.n_samples:,} x {genotypes.n_variants:,} x {n_traits}"
    return [shape, n_causal, len(screen.penalties), screen.n_active, seconds]


def main() -> None:
    rng = np.random.default_rng(1)
    genome, small = random_genotypes(N_SAMPLES, GENOME, rng), random_genotypes(1000, 20_000, rng)
    genotypes = genome.take_variants(slice(N_VARIANTS))
    time_screen(small, 10, 5)  # loads the kernels
    multiply_roughly(small, np.ones(4), np.ones((small.n_samples, 1)))
    principal_components(small.take_variants(slice(50)), 1, seed=1)

    print(f"One LASSO fit, {N_SAMPLES:,} x {N_VARIANTS:,} x {N_TRAITS}, to the same objective\n")
    header = [
        "Active",
        "mrfgwas (s)",
        "MultiTaskLasso (s)",
        "Ratio",
        "Objective difference",
    ]
    print_table(header, compare_fits(genotypes))

    print(f"A float32 product with {N_VARIANTS:,} variants of {N_SAMPLES:,} samples\n")
    header = ["Columns", "Exact (s)", "Rough (s)", "Expanding, then BLAS (s)", "Ratio", "Rough"]
    print_table(header, compare_products(genotypes))

    print("The cross-validated pre-screen\n")
    cases = [(small, 10, 0), (small, 10, 5), (genome, N_TRAITS, 0), (genome, N_TRAITS, 20)]
    header = ["Samples x variants x traits", "Planted", "Penalties", "Active", "CPU (s)"]
    print_table(header, (time_screen(*case) for case in cases))

    seconds = measure(partial(principal_components, genotypes, 10, seed=1)).cpu
    print(f"Ten principal components of those {N_VARIANTS:,} variants, which have no structure")
    print(f"and so converge slowest: {seconds:.1f} s\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    with use_threads(1):
        main()
