"""The full test of the interaction of two variants."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from mrfgwas.association.codings import (
    CODINGS,
    DOMINANT,
    DOSAGE,
    RECESSIVE,
    coded,
    has_three_classes,
    main_effects,
)
from mrfgwas.association.null_model import NullModel
from mrfgwas.association.saddlepoint import credited_share, guarded_r2
from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.compute.parallel import thread_map
from mrfgwas.genotypes.columns import Columns
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.traits.adjust import extend_basis, regress_out

_MOST_FOR_FLAGS = 1e-3
_BOTH_WAYS_BELOW = 1e-3  # the larger of two tests would make ordinary p-values too large
_CLEAR_EFFECT = 20  # a chi-square that one sample cannot give
_NOTHING_LEFT = 1e-6  # of a sum of squares of allele counts
# With fewer samples, threads would mostly wait for Python's lock. A dense kinship adds work.
_THREADED, _THREADED_DENSE = 10_000, 1000
_FEWEST_DOF_SPARE = 6  # two main effects of two columns each, the product, and one for error


@dataclass(frozen=True)
class PairTests(Columns):
    first: Ints  # rows
    second: Ints
    p: Floats  # for this pair alone

    @classmethod
    def none(cls) -> Self:
        return cls(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


def has_room_for_pairs(model: NullModel) -> bool:
    return model.dof >= model.n_directions + _FEWEST_DOF_SPARE


def pair_p_values(
    genotypes: PackedGenotypes, model: NullModel, first: Ints, second: Ints
) -> Floats:
    def test(rows: Ints) -> float:
        one, other = genotypes.take_variants(rows).calls()
        return PairModel(one, other, model).p_value()

    is_heavy = genotypes.n_samples >= (_THREADED_DENSE if model.spectrum.is_dense else _THREADED)
    pairs = np.column_stack([first, second])
    return np.fromiter((thread_map if is_heavy else map)(test, pairs), np.float64)


class PairModel:
    """The null model, given any effect of each of two variants.

    `first` should be the variant with the larger effect of its own, which may change the traits'
    variance too. The products tested are that of the dosages, then those of dominant and recessive
    flags: epistasis often turns on carrying an allele rather than on its count.
    """

    def __init__(self, first: Ints, second: Ints, null: NullModel) -> None:
        self._calls, self._null = (first, second), null
        self._model = model = null.given(np.hstack([main_effects(first), main_effects(second)]))
        flags = [*itertools.product(_codings(first), _codings(second))]
        self._codings = [(DOSAGE, DOSAGE), *(flags if len(flags) > 1 else ())]
        # Adjusted factors keep an effect that varies with ancestry from passing as an interaction.
        bases = null.covariates, extend_basis(null.covariates, main_effects(first))[0]
        self._factors = [
            regress_out(
                bases[side], np.column_stack([coded(calls, c[side]) for c in self._codings])
            )
            for side, calls in enumerate(self._calls)
        ]
        self._products = regress_out(model.basis, self._factors[0] * self._factors[1])
        testable = (self._products**2).sum(axis=0) >= _NOTHING_LEFT
        self._fit = model.test(self._products * (testable & (model.dof > model.n_directions)))
        self.unguarded = model.p_value(self._fit.r2)  # NaN where main effects leave no product

    def p_value(self) -> float:
        """At each level the flags get half the error rate, up to a cap that keeps it uniform."""
        of_dosages, n_flags = self.guarded(0), len(self._codings) - 1
        if not n_flags:
            return of_dosages
        best = min(of_dosages + min(of_dosages, _MOST_FOR_FLAGS), 1.0)
        for product in range(1, 1 + n_flags):
            limit = min(best / 2, _MOST_FOR_FLAGS) / n_flags
            # The guard is the slow part, and can only raise a p-value.
            if self.unguarded[product] < limit and (p := self.guarded(product)) < limit:
                best = 2 * n_flags * p
        return best

    def guarded(self, product: int) -> float:
        """Take the second variant's calls as random, and in the tail the first's too."""
        if np.isnan(self.unguarded[product]):
            return np.nan
        p = self._guarded(product, random=1)
        return max(p, self._guarded(product, random=0)) if p < _BOTH_WAYS_BELOW else p

    def _guarded(self, product: int, random: int) -> float:
        model, fixed = self._model, 1 - random
        known = np.hstack([model.gap_axes, main_effects(self._calls[fixed])])
        basis, _ = extend_basis(model.covariates, known)
        direction = model.direction(self._fit, product)
        best = model.trait_along(direction)
        # An effect of the random variant that rests on an outlier must stay in the traits: taken
        # out, it would carry the outlier's value to every sample of its class.
        trait = regress_out(basis, self._null.scores @ direction)
        own = guarded_r2(self._calls[random], DOSAGE, trait / (trait.std() or 1), basis)
        if own * model.dof > _CLEAR_EFFECT:
            trait = best
        trait = regress_out(basis, self._factors[fixed][:, product] * trait)
        trait /= np.sqrt(np.mean(trait**2)) or 1
        guarded = guarded_r2(self._calls[random], self._codings[product][random], trait, basis)
        share = credited_share(guarded, self._products[:, product], best)
        return float(model.p_value(self._fit.r2[product] * share))


def _codings(calls: Ints) -> Sequence[Floats]:
    three = has_three_classes(np.bincount(calls, minlength=4))
    return [CODINGS[DOMINANT], CODINGS[RECESSIVE]] if three else [DOSAGE]
