"""The manifest: what a run was given, what it found in brief, and what it cost."""

import platform
from collections.abc import Iterable
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from mrfgwas.analysis import Findings, Screen
from mrfgwas.cohort.join import Cohort
from mrfgwas.formats.config import path_from, settings_record
from mrfgwas.pipeline.inputs import Inputs
from mrfgwas.pipeline.journal import Cost
from mrfgwas.pipeline.quality import Filtered, Quality
from mrfgwas.results.stored import RESULTS_VERSION
from mrfgwas.version import __version__

_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "llvmlite")
_ENVELOPE_POINTS = 60


def describe_inputs(inputs: Inputs, cohort: Cohort, quality: Quality) -> dict[str, Any]:
    folder = inputs.settings.out.parent
    dropped = cohort.dropped["REASON"].value_counts(sort=False)
    return {
        "format_version": RESULTS_VERSION,
        "program": {"name": "mrfgwas", "version": __version__},
        "libraries": {"python": platform.python_version()} | {n: version(n) for n in _LIBRARIES},
        "settings": settings_record(inputs.settings, folder),
        "inputs": [
            {"path": str(path_from(folder, path)), **content}
            for path, content in inputs.fingerprints.items()
        ],
        "samples": {
            "genotyped": len(inputs.source.samples),
            "analysed": len(cohort.sample_index),
            "dropped": {reason: int(count) for reason, count in dropped.items()},
        },
        "traits": list(cohort.traits),
        "covariates": list(cohort.covariates),
        "filters": quality.filters,
        "uncertain_calls": quality.uncertain_calls,
    }


def describe_group(
    filtered: Filtered, screen: Screen, found: Findings, ids: pd.Series
) -> dict[str, Any]:
    hubs = zip(ids.array[found.hubs.rows], found.hubs.n_partners.tolist(), strict=True)
    return {
        "samples": filtered.n_samples,
        "dropped": filtered.dropped,
        "variants": filtered.n_variants,
        "lasso_active": screen.n_active,
        "lasso_penalty": screen.penalty,
        "screened": len(screen.rows),
        "selected": int(found.selected.sum()),
        "significant": int(found.significant.sum()),
        "cuts": found.cuts.tolist(),
        "threshold": found.threshold,
        "inflation": found.inflation,
        "hubs": dict(hubs),
        "null_envelope": _thinned(found.null_envelope),
    }


def describe_costs(costs: Iterable[Cost]) -> list[dict[str, Any]]:
    """One entry for each stage and group; its tasks are added up."""
    by_stage: dict[tuple[str, str | None], list[Cost]] = {}
    for cost in costs:
        by_stage.setdefault((cost.stage, cost.group), []).append(cost)
    return [
        {
            "stage": stage,
            "group": group,
            "seconds": round(sum(part.seconds for part in parts), 3),
            "cpu_seconds": round(sum(part.cpu_seconds for part in parts), 3),
            "peak_mib": max(part.peak_mib for part in parts),
        }
        for (stage, group), parts in by_stage.items()
    ]


def _thinned(envelope: np.ndarray) -> dict[str, list[float]] | None:
    if not envelope.size:
        return None
    ranks = np.unique(np.geomspace(1, envelope.shape[1], _ENVELOPE_POINTS).round().astype(int))
    low, median, high = envelope[:, ranks - 1].tolist()
    return {"rank": ranks.tolist(), "low": low, "median": median, "high": high}
