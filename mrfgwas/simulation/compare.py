"""Run a study's methods on its replicates, and sum up.

Each method's outcome on each replicate is a checkpoint of its own. A study therefore resumes, can
be run one method at a time, and takes more replicates without repeating the earlier ones.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from mrfgwas.compute.parallel import thread_map
from mrfgwas.compute.progress import track
from mrfgwas.compute.seeds import derive_seed
from mrfgwas.execution.store import Store, make_key
from mrfgwas.simulation.catalogue import Comparison, Published
from mrfgwas.simulation.designs import simulate
from mrfgwas.simulation.methods import METHODS, Trial, settings_of
from mrfgwas.simulation.metrics import Outcome, judge


@dataclass(frozen=True)
class Batch:
    """What to run of a study, and where its checkpoints are."""

    store: Store
    seed: int
    replicates: int
    methods: Collection[str]
    sc_exponent: float
    redo: bool


def compare(study: Comparison, batch: Batch) -> pd.DataFrame:
    """A row for each method and replicate: those asked for, and any others already done."""
    design = study.design

    def run_replicate(replicate: int) -> dict[str, Outcome]:
        seed = derive_seed(batch.seed, design.n_features, design.n_traits, replicate)

        @cache
        def trial() -> Trial:
            return Trial(design, simulate(design, seed), seed, batch.sc_exponent)

        outcomes = {}
        for method in study.methods:
            settings = batch.sc_exponent if method == "sc-sis" else settings_of(method)
            key = make_key(method, design, seed, settings)
            outcome = batch.store.load(key, Outcome)
            if method in batch.methods and (batch.redo or outcome is None):
                outcome = judge(METHODS[method](trial(), trial().features), design.true_features)
                batch.store.save(key, outcome)
            if outcome is not None:
                outcomes[method] = outcome
        return outcomes

    results = []
    with track("Replicates", batch.replicates) as advance:
        for outcomes in thread_map(run_replicate, range(1, batch.replicates + 1)):
            results.append(outcomes)
            advance(1)
    names = [f"FOUND_X{feature + 1}" for feature in design.true_features]
    return pd.DataFrame(
        {"METHOD": method, "REPLICATE": replicate, "S": outcome.size, "T": outcome.false_rate}
        | {"CANDIDATES": outcome.n_candidates}
        | dict(zip(names, outcome.found, strict=True))
        for method in study.methods
        for replicate, outcomes in enumerate(results, 1)
        if (outcome := outcomes.get(method))
    )


def summarise(study: Comparison, replicates: pd.DataFrame) -> pd.DataFrame:
    """A row for each method, with the paper's figures beside ours."""
    by_method = replicates.groupby("METHOD", sort=False)
    return pd.DataFrame(_summary(str(name), rows, study.methods[name]) for name, rows in by_method)


def _summary(method: str, rows: pd.DataFrame, paper: Published) -> dict[str, object]:
    found = rows.filter(like="FOUND_")
    return {
        "METHOD": method,
        "REPLICATES": len(rows),
        "S": rows["S"].mean(),
        "S_SD": rows["S"].std(),
        "S_MEDIAN": rows["S"].median(),
        "PA": np.mean(found.all(axis=1)),
        "T": rows["T"].mean(),
        "PAPER_S": paper.size,
        "PAPER_S_SE": paper.spread,
        "PAPER_PA": paper.all_found,
        "CANDIDATES": rows["CANDIDATES"].mean(),
        **{name.replace("FOUND", "PS"): flags.mean() for name, flags in found.items()},
    }
