"""What a run found, in words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from mrfgwas.association.f_test import is_inflated
from mrfgwas.errors import first_few
from mrfgwas.report.view import GroupView, group_views
from mrfgwas.results.stored import Results
from mrfgwas.settings import ONE_GROUP

Record = Mapping[str, Any]


def count(number: int, one: str, many: str | None = None) -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def summary_lines(results: Results) -> list[str]:
    """What the log says at the end of a run."""
    groups, settings = group_views(results), results.manifest["settings"]
    lines = [line for group in groups for line in _group_lines(group, settings["hubs"])]
    return [*lines, verdict(results.manifest, groups), caution(settings)]


def _group_lines(group: GroupView, most_hubs: int) -> Iterator[str]:
    summary, where = group.summary, _in_group(group)
    signals = (
        f"; there {_are(summary['signals'], 'independent signal')}" if summary["signals"] else ""
    )
    yield (
        f"Of {count(summary['variants'], 'variant')}{where}, "
        f"{count(summary['selected'], 'is', 'are')} above the cut and "
        f"{count(summary['significant'], 'is', 'are')} significant{signals}."
    )
    if hubs := [f"{hub} (with {n} loci)" for hub, n in summary["hubs"].items()]:
        yield f"Interaction hubs{where}: {first_few(hubs, 3)}."
    if 0 < most_hubs < len(group.findings) and not summary["pairs_scanned"]:
        yield (
            f"Only {count(most_hubs, 'leading locus', 'leading loci')}{where} "
            f"{'was' if most_hubs == 1 else 'were'} scanned for partners, and more are "
            "significant. --hubs scans more."
        )


def _are(number: int, noun: str) -> str:
    return f"{'is' if number == 1 else 'are'} {count(number, noun)}"


def _in_group(group: GroupView) -> str:
    return "" if group.name == ONE_GROUP else f" in group {group.name}"


def verdict(manifest: Record, groups: Sequence[GroupView]) -> str:
    return " ".join(verdict_sentences(manifest, groups))


def verdict_sentences(manifest: Record, groups: Sequence[GroupView]) -> list[str]:
    """The first can stand alone, as a headline."""
    level = f"at a family-wise error rate of {100 * manifest['settings']['alpha']:g}%"
    with_hits = [group for group in groups if len(group.findings) or group.summary["significant"]]
    sound = [group for group in groups if not group.summary["confounded"]]
    sentences = []
    if any(len(group.findings) for group in sound):
        sentences.append(_announcement(sound, level))
    for group in with_hits:
        if group.summary["confounded"]:
            sentences += _confounding(group)
        elif group.findings.empty:
            sentences += [
                f"{count(group.summary['significant'], 'variant')}{_in_group(group)} "
                f"{'is' if group.summary['significant'] == 1 else 'are'} significant {level}, "
                "but no signal is listed.",
                "Signals are looked for by `run`, at its own --alpha.",
            ]
    return list(dict.fromkeys(sentences)) or [f"No variant is significant {level}."]


def _announcement(groups: Sequence[GroupView], level: str) -> str:
    total, first = sum(len(group.findings) for group in groups), groups[0]
    nouns = ("signal is", "signals are") if first.has_signal_search else ("locus is", "loci are")
    opening = f"{count(total, *nouns)} significant {level}"
    if len(groups) > 1:
        counts = ", ".join(f"{len(group.findings):,}{_in_group(group)}" for group in groups)
        return f"{opening} ({counts})."
    best = first.findings.iloc[0]
    gene = "" if pd.isna(best["GENE"]) else f" ({best['GENE']})"
    return f"{opening}{_in_group(first)}{', led by' if total > 1 else ':'} {best['ID']}{gene}."


def _confounding(group: GroupView) -> list[str]:
    where, factor = _in_group(group), f"(inflation factor {group.summary['inflation']:.2f})"
    if not group.has_signal_search:  # then nothing was kept that tells confounding from linkage
        problem = f"The p-values{where} are inflated {factor}, so the hits may not be real."
    else:
        problem = (
            f"Ancestry or family confounds the tests{where} {factor}, so no hit"
            f"{where and ' there'} counts as a finding."
        )
    mixed = "" if group.summary["mixed_model"] else "with --mixed-model on, or "
    return [problem, f"Run again {mixed}with the population as a covariate (--covar, or --pcs 10)."]


def caution(settings: Record) -> str:
    rule = "A fixed threshold" if "threshold" in settings else "The max-ratio cut"
    return (
        f"{rule} controls no error rate: it selects variants from pure noise too. "
        "SIGNIFICANT is the column that counts as evidence."
    )


def inflation(group: GroupView) -> str:
    """What the inflation factor means."""
    summary = group.summary
    if (factor := summary["inflation"]) is None:
        return "No inflation factor could be estimated."
    opening = f"The inflation factor is {factor:.2f}"
    if not is_inflated(factor, summary["variants"]):
        chance = f", which {count(summary['variants'], 'test')} can give by chance"
        return f"{opening}{chance if factor > 1.1 else ''}."
    if not group.has_signal_search:
        return f"{opening}. Relatives, population structure and linkage to true loci all raise it."
    if summary["confounded"]:
        return (
            f"{opening}, and the traits follow ancestry or family more than the model allows for. "
            "That is confounding, and makes the p-values too small."
        )
    if summary["ancestry_misfit"] is None:
        return f"{opening}. So few variants cannot tell true effects from population structure."
    return (
        f"{opening}, with no sign that the traits follow ancestry more than the model allows for. "
        "That points to linkage with true loci, not to confounding."
    )
