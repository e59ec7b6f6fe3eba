"""The forest as a scikit-learn feature selector."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from mrfgwas.compute.arrays import Flags, Floats
from mrfgwas.compute.parallel import spans, use_threads
from mrfgwas.forest import Forest, ForestParams
from mrfgwas.genotypes.matrix import MISSING, PackedGenotypes
from mrfgwas.inference.max_ratio import select
from mrfgwas.traits.adjust import adjust_traits

try:  # scikit-learn's own estimators raise this, but it is not public
    from sklearn.utils._param_validation import InvalidParameterError
except ImportError:

    class InvalidParameterError(ValueError, TypeError):  # type: ignore[no-redef]
        """A parameter has the wrong type or value."""


_LEAST_SAMPLES = 4  # whitening needs these
_CALLS_AT_ONCE = 2**22


class _Allowed(NamedTuple):
    words: str
    holds: Callable[[Any], bool]


def _one_of(*names: str) -> _Allowed:
    words = f"a str among {{{', '.join(map(repr, names))}}}"
    return _Allowed(words, lambda value: isinstance(value, str) and value in names)


def _instance_of(words: str, *kinds: type) -> _Allowed:
    return _Allowed(words, lambda value: isinstance(value, kinds))


def _number(kind: type, interval: str, within: Callable[[Any], bool]) -> _Allowed:
    words = f"{'an int' if kind is Integral else 'a float'} in the range {interval}"
    return _Allowed(words, lambda value: isinstance(value, kind) and within(value))


_NONE = _instance_of("None", type(None))
_COUNT = _number(Integral, "[1, inf)", lambda value: value >= 1)
_SHARE = _number(Real, "(0.0, 1.0]", lambda value: 0 < value <= 1)
_SEED = _number(Integral, f"[0, {2**32 - 1}]", lambda value: 0 <= value < 2**32)
_PARAMETERS = {
    "n_estimators": [_COUNT],
    "n_rounds": [_COUNT],
    "max_features": [_COUNT, _SHARE],
    "max_samples": [_number(Real, "(0.0, 1.0)", lambda value: 0 < value < 1)],
    "min_samples_leaf": [_COUNT],
    "max_depth": [_COUNT, _NONE],
    "split": [_one_of("whitened", "paper", "euclidean")],
    "loss": [_one_of("whitened", "euclidean")],
    "shuffle": [_one_of("exact", "random")],
    "genotypes": [_instance_of("a bool", bool, np.bool_)],
    "top_fraction": [_SHARE],
    "ratios": [_COUNT],
    "threshold": [_instance_of("a float", Real), _NONE],
    "n_jobs": [_instance_of("an int", Integral), _NONE],
    "random_state": [_SEED, _instance_of("a RandomState", np.random.RandomState), _NONE],
}


class ForestSelector(MultiOutputMixin, RegressorMixin, SelectorMixin, BaseEstimator):
    """Select features by permutation importance (PVIM) in a multivariate random forest.

    The max-ratio cut that chooses the features controls no error rate: it selects a few from pure
    noise too. There is no QC, pre-screen or covariate here; `mrfgwas.run` has those.

    Parameters
    ----------
    n_estimators : int
        Number of trees.
    n_rounds : int
        Times that a tree is grown, each on what it has not yet explained. 1 gives plain trees.
    max_features : int or float
        Candidates at each node: a count, or a fraction of the features.
    max_samples : float
        Share of the samples drawn, without replacement, for a tree.
    min_samples_leaf : int
        Fewest samples in a leaf.
    max_depth : int or None
        Most splits from root to leaf.
    split : {"whitened", "paper", "euclidean"}
        Squared error on whitened outcomes, the paper's Mahalanobis rule, or squared error on the
        outcomes as given.
    loss : {"whitened", "euclidean"}
        Measure PVIM on whitened or given outcomes. Predictions are always on the given scale.
    shuffle : {"exact", "random"}
        PVIM as the mean over all permutations, or from one draw per tree.
    genotypes : bool
        X holds allele counts (0, 1, 2, or NaN as a fourth class), and a split parts one class from
        the rest. That is several times faster. Otherwise splits are at thresholds.
    top_fraction : float
        The max-ratio cut looks at this top share of the ranks, and at least at one.
    ratios : int
        Cut at the deepest of this many largest ratios between neighbouring ranks.
    threshold : float or None
        Select PVIM above this value, in place of the max-ratio cut.
    n_jobs : int or None
        Threads; -1 for every processor. Results do not depend on it.
    random_state : int, RandomState or None
        Source of every random choice.

    Attributes
    ----------
    feature_importances_ : ndarray of shape (n_features,)
        Out-of-bag PVIM. It is near zero for noise, can be negative and does not sum to one.
    feature_importances_se_ : ndarray of shape (n_features,)
        Its Monte Carlo error over trees, which says whether there are enough. It is not a test.
    """

    def __init__(
        self,
        n_estimators: int = 200,
        *,
        n_rounds: int = 5,
        max_features: float = 0.75,
        max_samples: float = 0.632,
        min_samples_leaf: int = 5,
        max_depth: int | None = 3,
        split: str = "whitened",
        loss: str = "whitened",
        shuffle: str = "exact",
        genotypes: bool = False,
        top_fraction: float = 0.05,
        ratios: int = 5,
        threshold: float | None = None,
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
    ) -> None:
        self.n_estimators = n_estimators
        self.n_rounds = n_rounds
        self.max_features = max_features
        self.max_samples = max_samples
        self.min_samples_leaf = min_samples_leaf
        self.max_depth = max_depth
        self.split = split
        self.loss = loss
        self.shuffle = shuffle
        self.genotypes = genotypes
        self.top_fraction = top_fraction
        self.ratios = ratios
        self.threshold = threshold
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Grow the forest on X (n_samples, n_features) and y (n_samples[, n_outcomes])."""
        self._check_parameters()
        table, given = validate_data(
            self,
            X,
            y,
            multi_output=True,
            y_numeric=True,
            ensure_min_samples=_LEAST_SAMPLES,
            ensure_all_finite=self._finite_rule(),
        )
        self._outcome_shape = given.shape[1:]
        outcomes = np.asarray(given, dtype=np.float64).reshape(len(table), -1)
        seed = check_random_state(self.random_state).randint(2**31 - 1)
        with use_threads(effective_n_jobs(self.n_jobs)):
            params = self._forest_params(outcomes_vary=bool(np.ptp(outcomes, axis=0).any()))
            whiten = params.whitened_splits or params.whitened_loss
            whitened = adjust_traits(outcomes).whitened if whiten else outcomes
            forest = Forest(
                self._features(table),
                whitened if params.whitened_splits else outcomes,
                whitened if params.whitened_loss else outcomes,
                params,
                seed,
            )
            sums, self._predictor = forest.fit(range(self.n_estimators), outcomes)
        self.feature_importances_ = sums.pvim
        self.feature_importances_se_ = sums.standard_error
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """The forest's mean prediction, from all features and not only the selected ones."""
        check_is_fitted(self)
        table = validate_data(self, X, reset=False, ensure_all_finite=self._finite_rule())
        return self._predictor.predict(self._features(table)).reshape(-1, *self._outcome_shape)

    def _get_support_mask(self) -> Flags:
        check_is_fitted(self)
        return select(self.feature_importances_, self.top_fraction, self.ratios, self.threshold)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = bool(self.genotypes)
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _check_parameters(self) -> None:
        for name, choices in _PARAMETERS.items():
            value = getattr(self, name)
            if not any(choice.holds(value) for choice in choices):
                raise InvalidParameterError(
                    f"The {name!r} parameter of {type(self).__name__} must be "
                    f"{' or '.join(choice.words for choice in choices)}. Got {value!r} instead."
                )

    def _finite_rule(self) -> bool | str:
        return "allow-nan" if self.genotypes else True

    def _forest_params(self, outcomes_vary: bool) -> ForestParams:
        mtry = self.max_features
        return ForestParams(
            # The forest would read 1.0 as one candidate; here it means all of them.
            mtry=self.n_features_in_ if mtry == 1 and not isinstance(mtry, Integral) else mtry,
            sample_fraction=self.max_samples,
            min_leaf=int(self.min_samples_leaf),
            max_depth=int(self.max_depth or 0),
            per_node_whitening=self.split == "paper",
            exact_permutation=self.shuffle == "exact",
            rounds=int(self.n_rounds),
            whitened_splits=outcomes_vary and self.split != "euclidean",
            whitened_loss=outcomes_vary and self.loss != "euclidean",
        )

    def _features(self, table: Floats) -> PackedGenotypes | Floats:
        if not self.genotypes:
            return table.T
        blocks = spans(table.shape[1], max(1, _CALLS_AT_ONCE // len(table)))
        return PackedGenotypes.concatenate([_pack(table[:, block].T) for block in blocks])


def _pack(counts: Floats) -> PackedGenotypes:
    missing = np.isnan(counts)
    others = counts[~(missing | (counts == 0) | (counts == 1) | (counts == 2))]
    if len(others):
        raise ValueError(
            f"with genotypes=True, X must hold 0, 1, 2 or NaN, but it holds {others[0]:g}. "
            "Write missing calls as NaN; for dosages, pass genotypes=False."
        )
    return PackedGenotypes.from_calls(np.where(missing, MISSING, counts).astype(np.uint8))
