"""A run in words: the verdict, and a methods paragraph with its actual settings."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import pandas as pd

from mrfgwas.errors import first_few
from mrfgwas.report.view import GroupView, group_views
from mrfgwas.results.stored import Results
from mrfgwas.settings import BUILT_IN_GENES, ONE_GROUP

Record = Mapping[str, Any]

_SPLIT_RULES = {
    "whitened": "the distance between the children's means of the whitened traits",
    "paper": "the size-weighted Mahalanobis error under the parent node's covariance",
    "euclidean": "the distance between the children's trait means",
}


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
    return [problem, f"Run again {mixed}with the population as a covariate (--covar)."]


def caution(settings: Record) -> str:
    rule = "A fixed threshold" if "threshold" in settings else "The max-ratio cut"
    return (
        f"{rule} controls no error rate: it selects variants from pure noise too. "
        "SIGNIFICANT is the column that counts as evidence."
    )


def methods(manifest: Record) -> str:
    settings = manifest["settings"]
    parts = _data(manifest, settings), _forest(settings), _evidence(settings)
    return " ".join(sentence for part in parts for sentence in part)


def _listed(items: Sequence[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def _data(manifest: Record, settings: Record) -> Iterator[str]:
    apart = f", apart for each value of {settings['group']}" if "group" in settings else ""
    yield (
        f"We screened {count(len(manifest['traits']), 'trait')} of "
        f"{count(manifest['samples']['analysed'], 'sample')} with mrfgwas "
        f"{manifest['program']['version']} (seed {settings['seed']}){apart}."
    )
    if (posterior := manifest["filters"]["min_posterior"]) is not None:
        yield f"Calls with a posterior probability below {posterior:g} were set to missing."
    if settings["mind"] < 1:
        yield f"Samples with a missing rate above {settings['mind']:g} were dropped."
    limits = {
        "an imputation score below": manifest["filters"]["min_info"],
        "a missing rate above": settings["geno"] if settings["geno"] < 1 else None,
        "a minor allele frequency below": settings["maf"] or None,
        "a Hardy-Weinberg p-value below": settings["hwe"] or None,
    }
    causes = [f"{cause} {limit:g}" for cause, limit in limits.items() if limit is not None]
    yield f"Variants were dropped for {_listed([*causes, 'no variance'])}."
    if not settings["no_prune"]:
        window, step, r2 = settings["indep_pairwise"]
        unit = "" if window.endswith("kb") else " variants"
        yield f"The rest were pruned to r² {r2:g} in windows of {window}{unit}, step {step}."
    if settings["transform"] == "rank-normal":
        yield "Traits were rank-normalised."
    covariates = manifest["covariates"]
    if len(covariates) > 8:
        covariates = [count(len(covariates), "covariate column")]
    if settings["pcs"]:
        covariates = [*covariates, count(settings["pcs"], "genotype principal component")]
    if covariates:
        yield f"Traits were adjusted for {_listed(covariates)}."


def _forest(settings: Record) -> Iterator[str]:
    if settings["prescreen"] == "lasso":
        bounds = {"at least": settings["prescreen_min"], "at most": settings["prescreen_max"]}
        kept = [f"{bound} {number:,}" for bound, number in bounds.items() if number]
        yield (
            f"A multi-response LASSO with {settings['cv_folds']}-fold cross-validation chose the "
            f"variants for the forest{f' ({_listed(kept)})' if kept else ''}."
        )
        if settings["hubs"] and settings["partners"]:
            yield f"Up to {settings['partners']:,} interaction partners of leading loci were added."
    mtry, depth = settings["mtry"], settings["max_depth"]
    candidates = f"{100 * mtry:.3g}% of the variants" if mtry < 1 else count(int(mtry), "variant")
    yield (
        f"A multivariate random forest of {count(settings['trees'], 'tree')} was grown, each on "
        f"{100 * settings['sample_fraction']:.3g}% of the samples, with {candidates} tried at "
        f"each node, leaves of at least {settings['min_leaf']} and "
        f"{f'a depth of at most {depth}' if depth else 'no limit on depth'}. Splits were chosen "
        f"by {_SPLIT_RULES[settings['split']]}."
    )
    if settings["rounds"] > 1:
        yield (
            f"Each tree was grown in {settings['rounds']} rounds, each on the residuals of those "
            "before, and their importances were added."
        )
    shuffle = {"exact": "averaged over all permutations", "random": "with one permutation a tree"}
    yield (
        "Variants were ranked by out-of-bag permutation importance (PVIM) on the "
        f"{'whitened' if settings['loss'] == 'whitened' else 'unwhitened'} traits, "
        f"{shuffle[settings['shuffle']]}."
    )


def _evidence(settings: Record) -> Iterator[str]:
    if "threshold" in settings:
        yield f"Those above a PVIM of {settings['threshold']:g} were selected."
    else:
        yield (
            f"The ranking was cut at the deepest of the {settings['ratios']} largest ratios of "
            f"consecutive scores in its top {100 * settings['top_fraction']:g}%."
        )
    tests = ["additive effects (canonical correlation)", "non-additive effects"]
    if settings["hubs"]:
        tests.append(f"interaction with up to {count(settings['hubs'], 'leading locus', 'loci')}")
    yield f"Every variant was tested for {_listed(tests)}."
    if settings["permutations"]:
        yield f"PVIM was tested against {settings['permutations']:,} repeats on permuted traits."
    yield (
        f"All tests together were held to a family-wise error rate of {settings['alpha']:g}, "
        "assuming unrelated samples."
    )
    if genes := settings.get("genes"):
        build = BUILT_IN_GENES.get(genes.lower())
        source = f"Ensembl 100 ({build})" if build else PurePath(genes).name
        yield f"Nearest genes are from {source}."
