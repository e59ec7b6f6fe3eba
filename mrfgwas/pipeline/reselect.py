"""Cut a finished run again."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mrfgwas.errors import InputError
from mrfgwas.formats.atomic import check_prefix, with_suffix
from mrfgwas.formats.claim import claimed
from mrfgwas.formats.config import resolve_settings, settings_from_record, settings_record
from mrfgwas.pipeline.outputs import RUN_SUFFIXES, log_summary, write_with_report
from mrfgwas.results.select import cut_again
from mrfgwas.results.stored import Results, read_results
from mrfgwas.settings import Settings


def select_again(prefix: Path, given: Mapping[str, Any], out: Path | None) -> Results:
    results = read_results(prefix)
    if out is not None:
        if with_suffix(out, "json").resolve() == with_suffix(prefix, "json").resolve():
            raise InputError("this would replace the run itself. Give another --out.", out)
        check_prefix(out, RUN_SUFFIXES)
    settings = _new_settings(results, prefix, given, out or prefix)

    results = cut_again(results, settings)
    record = settings_record(settings, settings.out.parent)
    results = replace(results, manifest=results.manifest | {"settings": record})
    log_summary(results)
    if out is not None:
        with claimed(out, "select", RUN_SUFFIXES) as claim, claim.publishing() as destination:
            write_with_report(results, out, destination)
    return results


def _new_settings(results: Results, prefix: Path, given: Mapping[str, Any], out: Path) -> Settings:
    stored = settings_from_record(results.manifest["settings"], prefix.parent).model_dump()
    if "top_fraction" in given or "ratios" in given:
        stored["threshold"] = None
    return resolve_settings(None, stored | dict(given) | {"out": out})
