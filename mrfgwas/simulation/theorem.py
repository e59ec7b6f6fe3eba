"""The paper's theorem at work: as n grows, PVIM varies less and every true feature is kept.

One mechanism of Design I is the population, and each replicate is a new sample from it.
"""

from dataclasses import dataclass, replace
from itertools import product
from math import ceil

import numpy as np
import pandas as pd

from mrfgwas.analysis.trees import forest_on
from mrfgwas.compute.arrays import Floats
from mrfgwas.compute.parallel import thread_map
from mrfgwas.compute.progress import track
from mrfgwas.compute.seeds import derive_seed
from mrfgwas.execution.store import make_key
from mrfgwas.settings import Settings
from mrfgwas.simulation.compare import Batch
from mrfgwas.simulation.designs import Design, draw_mechanism, simulate
from mrfgwas.simulation.methods import PRESETS, settings_of
from mrfgwas.simulation.metrics import minimum_selection_size
from mrfgwas.traits.adjust import adjust_traits

METHODS = ("paper", "default")
REPLICATES = 30
SIZES = (50, 100, 200, 400, 800, 1600)
DESIGN = Design(n_samples=0, n_features=50, n_traits=10, n_true=5)


@dataclass(frozen=True)
class _Importance:
    pvim: Floats


def converge(batch: Batch) -> pd.DataFrame:
    """A row for each method and sample size."""
    mechanism = draw_mechanism(DESIGN, derive_seed(batch.seed, "theorem"))

    def pvim(job: tuple[str, int, int]) -> Floats:
        method, n_samples, replicate = job
        design, settings = replace(DESIGN, n_samples=n_samples), _settings(method, n_samples)
        seed = derive_seed(batch.seed, "theorem", n_samples, replicate)
        key = make_key(method, design, seed, settings.model_dump(include=set(settings_of(method))))
        done = None if batch.redo else batch.store.load(key, _Importance)
        if done is None:
            data = simulate(design, seed, mechanism)
            forest = forest_on(data.features, adjust_traits(data.traits), settings, seed)
            done = _Importance(forest.importance(range(settings.trees)).pvim)
            batch.store.save(key, done)
        return done.pvim

    rows, cells = [], list(product(batch.methods, SIZES))
    with track("Sample sizes", len(batch.methods) * sum(SIZES)) as advance:
        for method, n_samples in cells:
            jobs = [(method, n_samples, number) for number in range(1, batch.replicates + 1)]
            rows.append(_summary(method, n_samples, np.array(list(thread_map(pvim, jobs)))))
            advance(n_samples)
    return pd.DataFrame(rows)


def _settings(method: str, n_samples: int) -> Settings:
    """The default as it is; the paper's forest scaled as the theorem asks.

    With k samples a tree and m trees, both k^2 / n and n / m then fall as n^-0.2.
    """
    if method == "default":
        return PRESETS[method]
    scaled = {
        "sample_fraction": ceil(4 * n_samples**0.4) / n_samples,
        "trees": ceil(n_samples**1.2 / 2),
    }
    return PRESETS[method].model_copy(update=scaled)


def _summary(method: str, n_samples: int, pvim: Floats) -> dict[str, object]:
    """`pvim` has a row for each replicate. Their mean stands in for the population's PVIM."""
    settings, true = _settings(method, n_samples), DESIGN.true_features
    c0 = pvim[:, true].mean(axis=0).min()
    variance = pd.DataFrame(pvim).var().max()  # NaN for one replicate
    return {
        "METHOD": method,
        "N": n_samples,
        "IN_BAG": round(settings.sample_fraction * n_samples),
        "TREES": settings.trees,
        "REPLICATES": len(pvim),
        "MAX_VARIANCE": variance,
        "C0": c0,
        "RELATIVE_VARIANCE": variance / c0**2 if c0 > 0 else np.nan,
        "ALL_KEPT": np.mean((pvim[:, true] > c0 / 2).all(axis=1)) if c0 > 0 else np.nan,
        "ALL_ON_TOP": np.mean([minimum_selection_size(row, true) == len(true) for row in pvim]),
    }
