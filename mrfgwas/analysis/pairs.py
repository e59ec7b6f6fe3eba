"""The interacting pairs to report, and the loci that several of them share."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from mrfgwas.analysis.steps import Dataset, Scan, Screen
from mrfgwas.association.hubs import Linkage
from mrfgwas.association.pairs import hub_weights, pair_p_values
from mrfgwas.compute.arrays import Flags, Floats, Ints
from mrfgwas.forest import ImportanceSums
from mrfgwas.inference.family import join
from mrfgwas.settings import Settings


@dataclass(frozen=True)
class Pairs:
    """The top pairs by interactive PVIM, then any other significant ones of the hub scan."""

    first: Ints  # rows; the variant with the stronger effect of its own
    second: Ints
    pvim_first: Floats
    pvim_second: Floats
    pvim_joint: Floats
    pvim_interactive: Floats
    trees: Ints  # how many trees hold both on one path
    p_interaction: Floats  # for this pair alone
    p_fwer: Floats
    significant: Flags


@dataclass(frozen=True)
class Hubs:
    """Loci in significant pairs with at least two other loci, the busiest first."""

    rows: Ints  # each locus's most significant member of a pair
    n_partners: Ints


def list_pairs(
    dataset: Dataset,
    scanned: Scan,
    screened: Screen,
    sums: ImportanceSums,
    settings: Settings,
    multipliers: dict[str, float],
) -> Pairs:
    scores, linkage = sums.pair_scores, dataset.linkage(settings)
    in_forest = np.column_stack([screened.rows[scores.first], screened.rows[scores.second]])
    order = np.argsort(-scores.interactive, kind="stable")[: np.count_nonzero(scores.interactive)]
    apart = (in_forest[i] for i in order if not linkage.linked(in_forest[i, 0], in_forest[i, 1:]))
    chosen = [*islice(apart, settings.pairs)]
    chosen += islice(_significant_in_scan(scanned, multipliers, settings.alpha), settings.pairs)
    pairs = np.unique(np.sort(np.array(chosen, dtype=np.int64).reshape(-1, 2)), axis=0)

    n_variants = dataset.genotypes.n_variants
    to_key = np.array([n_variants, 1])
    place = _find(in_forest @ to_key, pairs @ to_key)
    first, second, p, p_fwer = _test_pairs(dataset, scanned, pairs, multipliers)
    pvim = np.zeros(n_variants)
    pvim[screened.rows] = sums.pvim
    # A pair that never shares a path has exactly the sum of its two PVIMs.
    joint = np.where(place < 0, pvim[first] + pvim[second], np.append(scores.joint, 0)[place])
    interactive, trees = np.append(scores.interactive, 0)[place], np.append(scores.trees, 0)[place]
    columns: list[np.ndarray] = [first, second, pvim[first], pvim[second], joint, interactive]
    columns += [trees, p, p_fwer, p_fwer <= settings.alpha]
    order = np.lexsort((p, -interactive))
    return Pairs(*(column[order] for column in columns))


def name_hubs(pairs: Pairs, linkage: Linkage, p_fwer: Floats) -> Hubs:
    members, ends = np.unique(
        np.column_stack([pairs.first, pairs.second])[pairs.significant], return_inverse=True
    )
    lead = np.full(len(members), -1)
    for row in members[np.argsort(p_fwer[members], kind="stable")]:
        if lead[members == row] < 0:
            lead[(lead < 0) & linkage.linked(row, members)] = row
    loci = np.unique(np.sort(lead[ends].reshape(-1, 2)), axis=0)
    partners = Counter(loci[loci[:, 0] != loci[:, 1]].ravel().tolist())
    hubs = [(row, count) for row, count in partners.most_common() if count > 1]
    return Hubs(*np.array(hubs, dtype=np.int64).reshape(-1, 2).T)


def _significant_in_scan(
    scanned: Scan, multipliers: dict[str, float], alpha: float
) -> Iterator[Ints]:
    tests = scanned.interactions
    rows = np.flatnonzero(tests.p * multipliers["hub"] <= alpha)
    for row in rows[np.argsort(tests.p[rows], kind="stable")]:
        yield np.array([tests.hubs[tests.hub[row]], row])


def _test_pairs(
    dataset: Dataset, scanned: Scan, pairs: Ints, multipliers: dict[str, float]
) -> tuple[Ints, Ints, Floats, Floats]:
    """A pair with a hub is one of the hub scan's tests; any other is one of all possible pairs."""
    hubs = scanned.interactions.hubs
    weight = np.zeros(dataset.genotypes.n_variants)
    weight[hubs] = hub_weights(len(hubs))
    strength = np.where(weight > 0, 1 + weight, np.nan_to_num(scanned.associations.r2))
    swap = strength[pairs[:, 0]] < strength[pairs[:, 1]]
    first, second = np.where(swap[:, None], pairs[:, ::-1], pairs).T
    p = pair_p_values(dataset.genotypes, dataset.traits, first, second)
    with_hub = p * multipliers["hub"] / np.where(weight[first] > 0, weight[first], np.nan)
    return first, second, p, join(with_hub, p * multipliers["pair"])


def _find(keys: Ints, wanted: Ints) -> Ints:
    """The place of each wanted key among the distinct `keys`, or -1."""
    places = np.full(len(wanted), -1)
    _, among_keys, among_wanted = np.intersect1d(keys, wanted, True, return_indices=True)
    places[among_wanted] = among_keys
    return places
