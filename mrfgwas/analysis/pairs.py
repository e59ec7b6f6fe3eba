"""The interacting pairs to report."""

from itertools import islice

import numpy as np
import pandas as pd

from mrfgwas.analysis.tasks import Grown, Merged, PairBatch, TreeBatch, Workbench
from mrfgwas.association.pairs import PairTests, pair_p_values
from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.inference.family import Multipliers, join

_FEWEST_TESTED = 100  # of the forest's pairs, so that a short list changes no verdict


def list_pairs(bench: Workbench, merged: Merged, multipliers: Multipliers) -> pd.DataFrame:
    """The top pairs by interactive PVIM, and every significant one."""
    settings, grown = bench.prepared.settings, merged[TreeBatch]
    by_forest = _forest_pairs(bench, grown, max(settings.pairs, _FEWEST_TESTED))
    tests = [bench.prepared.scan.interactions.tested]
    if scanned := merged[PairBatch]:
        tests.append(scanned.tests)
    known = _table(PairTests.concatenate(tests))
    new = _oriented(bench, by_forest)
    new = new[~_keys(new).isin(_keys(known))]
    genotypes, ends = bench.prepared.dataset.genotypes, new.to_numpy().T
    new = new.assign(P_INTERACTION=pair_p_values(genotypes, bench.pair_model, *ends))

    pairs = pd.concat([known, new], ignore_index=True)
    pairs["P_FWER"] = _family_wise_p(bench, pairs, multipliers)
    pairs["SIGNIFICANT"] = pairs["P_FWER"] <= settings.alpha
    pairs = pairs.sort_values("P_FWER", kind="stable")
    pairs = pairs[~_keys(pairs).duplicated()]  # a pair with a hub may be tested more than once
    pairs = pairs[pairs["SIGNIFICANT"] | _keys(pairs).isin(_keys(by_forest[: settings.pairs]))]
    pairs = _with_importance(pairs, grown, genotypes.n_variants)
    order = np.lexsort((pairs["P_INTERACTION"], -pairs["PVIM_INTERACTIVE"]))
    return pairs.take(order).reset_index(drop=True).assign(RANK=np.arange(1, len(pairs) + 1))


def _table(tests: PairTests) -> pd.DataFrame:
    return pd.DataFrame({"first": tests.first, "second": tests.second, "P_INTERACTION": tests.p})


def _keys(pairs: pd.DataFrame) -> pd.Index:
    """The same for a pair in either order."""
    low, high = np.sort(pairs[["first", "second"]].to_numpy(np.int64)).T
    return pd.Index(low << 32 | high)


def _forest_pairs(bench: Workbench, grown: Grown, most: int) -> pd.DataFrame:
    """The unlinked pairs of highest interactive PVIM."""
    scores, linkage = grown.sums.pair_scores, bench.linkage
    ends = grown.rows[np.column_stack([scores.first, scores.second])][scores.interactive > 0]
    apart = (pair for pair in ends if not linkage.linked(pair[0], pair[1:]))
    chosen = np.array([*islice(apart, min(most, len(ends)))], np.int64).reshape(-1, 2)
    return pd.DataFrame(chosen, columns=["first", "second"])


def _oriented(bench: Workbench, pairs: pd.DataFrame) -> pd.DataFrame:
    strength, ends = bench.strength, pairs.to_numpy()
    swap = strength[ends[:, 0]] < strength[ends[:, 1]]
    return pd.DataFrame(np.where(swap[:, None], ends[:, ::-1], ends), columns=pairs.columns)


def _family_wise_p(bench: Workbench, pairs: pd.DataFrame, multipliers: Multipliers) -> Floats:
    """A pair with a hub is one of the hub scan's tests; any pair is one of all possible pairs."""
    p, weight = pairs["P_INTERACTION"].to_numpy(), bench.hub_weights[pairs["first"]]
    return join(p * multipliers.hub / np.where(weight > 0, weight, np.nan), p * multipliers.pair)


def _with_importance(pairs: pd.DataFrame, grown: Grown, n_variants: int) -> pd.DataFrame:
    scores, pvim = grown.sums.pair_scores, np.zeros(n_variants)
    pvim[grown.rows] = grown.sums.pvim
    scored = pd.DataFrame({"first": grown.rows[scores.first], "second": grown.rows[scores.second]})
    place: Ints = _keys(scored).get_indexer(_keys(pairs))  # -1 takes the zero appended below
    one, other = pvim[pairs["first"]], pvim[pairs["second"]]
    return pairs.assign(
        PVIM1=one,
        PVIM2=other,
        # A pair that never shares a path has exactly the sum of its two PVIMs.
        PVIM_JOINT=np.where(place < 0, one + other, np.append(scores.joint, 0)[place]),
        PVIM_INTERACTIVE=np.append(scores.interactive, 0)[place],
        TREES=np.append(scores.trees, 0)[place],
    )
