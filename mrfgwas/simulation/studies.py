"""Run a study by its name, and write its tables and picture."""

import logging
from collections.abc import Collection, Sequence
from pathlib import Path

import pandas as pd

from mrfgwas.errors import InputError, suggest
from mrfgwas.execution.store import Store
from mrfgwas.formats.atomic import check_prefix, with_suffix
from mrfgwas.formats.claim import claimed
from mrfgwas.formats.text.tsv import write_tsv
from mrfgwas.simulation import figures, theorem
from mrfgwas.simulation.catalogue import COMPARISONS
from mrfgwas.simulation.compare import Batch, compare, summarise

log = logging.getLogger(__name__)

_THEOREM = "theorem"


def run_study(
    name: str,
    prefix: Path,
    seed: int,
    replicates: int | None,
    methods: Sequence[str],
    sc_exponent: float,
    redo: bool,
) -> pd.DataFrame:
    """Return the summary. Without `replicates` or `methods`, the study runs in full."""
    _check_known([name], [*COMPARISONS, _THEOREM], "study")
    study = COMPARISONS.get(name)
    offered = list(study.methods if study else theorem.METHODS)
    _check_known(methods, offered, "method in this study")
    if not 0 < sc_exponent <= 2:
        raise InputError(f"--sc-exponent must be above 0 and at most 2, not {sc_exponent:g}.")
    check_prefix(prefix, ())
    batch = Batch(
        store=Store(with_suffix(prefix, "work")),
        seed=seed,
        replicates=replicates or (study.replicates if study else theorem.REPLICATES),
        methods=[method for method in offered if method in methods or not methods],
        sc_exponent=sc_exponent,
        redo=redo,
    )
    with claimed(prefix, "study", ("summary.tsv", "replicates.tsv", "png")) as claim:
        batch.store.tidy()
        results = compare(study, batch) if study else theorem.converge(batch)
        summary = summarise(study, results) if study else results
        with claim.publishing() as destination:
            write_tsv(summary, destination("summary.tsv"))
            if study:
                write_tsv(results, destination("replicates.tsv"))
                figures.draw_comparison(destination("png"), study, results)
            else:
                figures.draw_convergence(destination("png"), summary)
    log.info("Wrote %s and %s", with_suffix(prefix, "summary.tsv"), with_suffix(prefix, "png"))
    return summary


def _check_known(asked: Sequence[str], known: Collection[str], kind: str) -> None:
    for name in asked:
        if name not in known:
            hint = suggest(name, known) or f" Choose from {', '.join(known)}."
            raise InputError(f"{name!r} is no {kind}.{hint}")
