"""A methods paragraph that tells what ran, and only that."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import PurePath

from mrfgwas.report.prose import Record, count
from mrfgwas.report.view import GroupView
from mrfgwas.settings import BUILT_IN_GENES

Groups = Sequence[GroupView]

_KINSHIPS = {
    "leave_one_chromosome_out": "a kinship of {} that left out the tested chromosome",
    "all_variants": "one kinship of {}, the tested ones among them",
    "families_and_pcs": "a kinship of {} within families, and genotype PCs for ancestry",
}
_SPLIT_RULES = {
    "whitened": "the distance between the children's means of the whitened traits",
    "paper": "the size-weighted Mahalanobis error under the parent node's covariance",
    "euclidean": "the distance between the children's trait means",
}


def methods(manifest: Record, groups: Groups) -> str:
    settings = manifest["settings"]

    def of_groups(tell: Callable[[GroupView, Record], Iterator[str]]) -> Iterator[str]:
        return _by_group({group.name: list(tell(group, settings)) for group in groups})

    parts = (
        _data(manifest, settings),
        of_groups(_null_model),
        of_groups(_prescreen),
        _forest(settings),
        of_groups(_cut_and_tests),
        _error_rate(settings),
        of_groups(_signals),
        _genes(settings),
    )
    return " ".join(sentence for part in parts for sentence in part)


def _by_group(told: dict[str, list[str]]) -> Iterator[str]:
    """Each sentence once, with the groups that it holds for unless it holds for all."""
    for sentence in dict.fromkeys(each for sentences in told.values() for each in sentences):
        names = [name for name, sentences in told.items() if sentence in sentences]
        if len(names) < len(told):
            where = f"In group{'s' * (len(names) > 1)} {_listed(names)}"
            sentence = f"{where}, {sentence[0].lower()}{sentence[1:]}"
        yield sentence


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
    if settings["missing_traits"] == "drop":
        yield "Only samples with every trait were used."


def _null_model(group: GroupView, settings: Record) -> Iterator[str]:
    summary = group.summary
    if any(0 < known < summary["samples"] for known in summary["trait_samples"].values()):
        yield (
            "Samples that lacked some traits were kept, and their gaps filled from their other "
            "traits and covariates."
        )
    if summary["adjusted_for_sex"]:
        yield "Sex was added as a covariate, since a sex chromosome was analysed in both sexes."
    if mixed := summary["mixed_model"]:
        kinship = _KINSHIPS[mixed["kinship"]].format(count(mixed["variants"], "variant"))
        yield f"A mixed model of all traits allowed for relatedness, with {kinship}."
    else:
        yield "Samples were taken as unrelated: no mixed model was fitted."


def _prescreen(group: GroupView, settings: Record) -> Iterator[str]:
    if group.summary.get("lasso_penalty") is None:
        yield "Every variant that was left entered the forest."
        return
    bounds = {"at least": settings["prescreen_min"], "at most": settings["prescreen_max"]}
    kept = [f"{bound} {number:,}" for bound, number in bounds.items() if number]
    yield (
        f"A multi-response LASSO with {settings['cv_folds']}-fold cross-validation chose the "
        f"variants for the forest{f' ({_listed(kept)})' if kept else ''}."
    )
    if settings["partners"] and _met_hubs(group):
        yield f"Up to {settings['partners']:,} interaction partners of leading loci were added."


def _met_hubs(group: GroupView) -> bool:
    return bool(group.variants["P_INTERACTION"].notna().any())


def _forest(settings: Record) -> Iterator[str]:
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


def _cut_and_tests(group: GroupView, settings: Record) -> Iterator[str]:
    if "threshold" in settings:
        yield f"Those above a PVIM of {settings['threshold']:g} were selected."
    else:
        noise = ", among those above the forest's noise" if group.summary["noise_floor"] else ""
        yield (
            f"The ranking was cut at the deepest of the {settings['ratios']} largest ratios of "
            f"consecutive scores in its top {100 * settings['top_fraction']:g}%{noise}."
        )
    tests = ["additive effects on all traits jointly"]
    if group.variants["P_NONADDITIVE"].notna().any():
        tests.append("non-additive effects")
    if _met_hubs(group):
        tests.append(
            f"interaction with up to {count(settings['hubs'], 'leading locus', 'leading loci')}"
        )
    yield f"Variants were tested for {_listed(tests)}."
    if group.summary["pairs_scanned"]:
        yield "Every pair of unlinked variants was scanned for an interaction."


def _error_rate(settings: Record) -> Iterator[str]:
    if settings["permutations"]:
        yield f"PVIM was tested against {settings['permutations']:,} repeats on permuted traits."
    yield f"All tests together were held to a family-wise error rate of {settings['alpha']:g}."


def _signals(group: GroupView, settings: Record) -> Iterator[str]:
    if group.has_signal_search:
        yield "Independent signals were sought by stepwise conditional tests."
    if (group.signals["MODEL"] != "forest").any():
        yield (
            "Each signal's 95% credible set assumes one causal variant, given the other signals"
            f"{'' if settings['no_prune'] else ', and draws on pruned variants too'}."
        )


def _genes(settings: Record) -> Iterator[str]:
    if genes := settings.get("genes"):
        build = BUILT_IN_GENES.get(genes.lower())
        source = f"Ensembl 100 ({build})" if build else PurePath(genes).name
        yield f"Nearest genes are from {source}."
