"""Cut a finished run again."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from mrfgwas.errors import InputError
from mrfgwas.formats.atomic import check_prefix, published_together, with_suffix
from mrfgwas.formats.config import resolve_settings, settings_from_record, settings_record
from mrfgwas.inference.max_ratio import cut_height, max_ratio_cuts, select
from mrfgwas.pipeline.outputs import RUN_SUFFIXES, log_summary, write_with_report
from mrfgwas.results.stored import Results, read_results
from mrfgwas.settings import Settings


def select_again(prefix: Path, given: Mapping[str, Any], out: Path | None) -> Results:
    """Loci and effects need the genotypes, so a variant that is a hit only now has neither."""
    results = read_results(prefix)
    if out is not None:
        if with_suffix(out, "json").resolve() == with_suffix(prefix, "json").resolve():
            raise InputError("this would replace the run itself. Give another --out.", out)
        check_prefix(out, RUN_SUFFIXES)
    settings = _new_settings(results, prefix, given, out or prefix)

    parts, groups = [], {}
    for name, summary in results.manifest["groups"].items():
        variants, changes = _cut(results.variants[results.variants["GROUP"] == name], settings)
        parts.append(variants)
        groups[name] = summary | changes
    pairs = results.interactions
    record = settings_record(settings, settings.out.parent)
    results = replace(
        results,
        variants=pd.concat(parts),
        interactions=pairs.assign(SIGNIFICANT=pairs["P_FWER"] <= settings.alpha),
        manifest=results.manifest | {"settings": record, "groups": groups},
    )
    log_summary(results)
    if out is not None:
        with published_together(out) as destination:
            write_with_report(results, out, destination)
    return results


def _new_settings(results: Results, prefix: Path, given: Mapping[str, Any], out: Path) -> Settings:
    stored = settings_from_record(results.manifest["settings"], prefix.parent).model_dump()
    if "top_fraction" in given or "ratios" in given:
        stored["threshold"] = None
    return resolve_settings(None, stored | dict(given) | {"out": out})


def _cut(variants: pd.DataFrame, settings: Settings) -> tuple[pd.DataFrame, dict[str, Any]]:
    seen = variants["PVIM"][variants["SCREENED"]]
    rule = seen.to_numpy(), settings.top_fraction, settings.ratios
    chosen = seen[select(*rule, settings.threshold)]
    selected = variants.index.isin(chosen.index)
    significant = variants["P_FWER"] <= settings.alpha
    locus = variants["LOCUS"].where(selected | significant)
    return variants.assign(SELECTED=selected, SIGNIFICANT=significant, LOCUS=locus), {
        "selected": len(chosen),
        "significant": int(significant.sum()),
        "cuts": max_ratio_cuts(*rule).tolist(),
        "threshold": cut_height(chosen.to_numpy(), settings.threshold),
    }
