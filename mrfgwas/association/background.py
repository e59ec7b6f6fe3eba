"""A group's traits with its fitted relatedness: the source of every null model of the group."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mrfgwas.association.null_model import NullModel
from mrfgwas.association.scanner import EXACT_BELOW, Scanner
from mrfgwas.compute.arrays import Floats
from mrfgwas.genotypes.kinship import Kinship
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.traits.adjust import AdjustedTraits, regress_out


@dataclass(frozen=True)
class Background:
    traits: AdjustedTraits
    kinship: Kinship
    directions: Floats  # (n_samples, n_directions): the combinations of traits that are tested
    heritability: Floats | None  # of each direction; None without a mixed model
    typical: tuple[PackedGenotypes, ...]  # a few variants of each fold, for its scanner
    exact_below: float  # the estimated additive p-value below which the variance is exact

    @classmethod
    def unrelated(cls, traits: AdjustedTraits) -> Self:
        n_samples = len(traits.axes)
        nothing = PackedGenotypes.from_calls(np.empty((0, n_samples), np.uint8))
        return cls(traits, Kinship.unrelated(n_samples), traits.axes, None, (nothing,), EXACT_BELOW)

    @property
    def is_mixed(self) -> bool:
        return self.heritability is not None

    def model(self, fold: int = 0) -> NullModel:
        """The model without one fold of contigs in its kinship; 0 leaves none out."""
        spectrum, traits = self.kinship.spectra[fold], self.traits
        return NullModel.of(
            self.directions, traits.basis, traits.gap_axes, spectrum, self.heritability
        )

    def model_for(self, contig: int) -> NullModel:
        return self.model(self.kinship.fold_of.get(contig, 0))

    def scanner(self, fold: int) -> Scanner:
        return Scanner(self.model(fold), self.typical[fold], self.exact_below)

    def in_trait_units(self, by_direction: Floats) -> Floats:
        """Turn values of the directions (..., n_directions) into values of the adjusted traits."""
        return by_direction @ np.linalg.lstsq(self.directions, self.traits.residuals)[0]

    def without_relatedness(self, signals: Floats) -> AdjustedTraits:
        """The traits as unrelated samples would have them, for the pre-screen and the forest.

        Whitening between samples would also blur the effects of the strongest variants, so those
        of `signals` (n_samples, n_columns) are taken out first, and put back afterwards.
        """
        if not self.is_mixed:
            return self.traits
        whole = self.model()
        left = whole.given(signals)
        rows = whole.rows - left.rows + np.sqrt(left.weights) * left.rows
        change = whole.spectrum.unrotate(rows) - self.directions
        return self.traits.with_residuals(self.traits.residuals + self.in_trait_units(change))

    def permuted(self, rng: np.random.Generator) -> Self:
        """Shuffle the rotated, weighted rows, which are exchangeable (Abney 2015).

        For unrelated samples these are the adjusted traits, as in Freedman and Lane's scheme.
        """
        whole, traits = self.model(), self.traits
        spectrum, roots, order = (
            whole.spectrum,
            np.sqrt(whole.weights),
            rng.permutation(len(whole.rows)),
        )
        directions = regress_out(
            traits.basis, spectrum.unrotate((roots * whole.rows)[order] / roots)
        )
        untested = spectrum.rotate(traits.residuals - self.in_trait_units(self.directions))
        residuals = self.in_trait_units(directions) + spectrum.unrotate(untested[order])
        shuffled = traits.with_residuals(residuals)
        return replace(self, traits=shuffled, directions=directions, exact_below=EXACT_BELOW)
