"""Independent signals, by stepwise conditional tests, and the credible set of each.

A signal starts from a variant that pruning kept, since the error rate is shared among those. Its
lead is then the best of all variants around that one, pruned or not.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from mrfgwas.association.background import Background
from mrfgwas.association.codings import CODINGS, class_shares, coded, main_effects
from mrfgwas.association.null_model import Fit, NullModel
from mrfgwas.association.scanner import BLOCK, Scanner
from mrfgwas.association.single import Associations
from mrfgwas.compute.arrays import Bytes, Floats, Ints
from mrfgwas.compute.parallel import spans, thread_map
from mrfgwas.genotypes.genome import UNPLACED, Genome, Stretch
from mrfgwas.genotypes.ld import squared_correlations
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.inference.family import Multipliers

COVERAGE = 0.95
MOST_ON_CONTIG = 20
MOST_ELSEWHERE = 30  # of other contigs' signals, the strongest that a test is given

_PRIOR_SIZES = np.array([2.0, 8, 32, 128])  # an effect's prior variance over that of its estimate
_ORDERED_P = 1e-280  # smaller corrected p-values have lost their order, which r2 then gives
_SUGGESTIVE = 1e-4
_NEAR_THE_TOP = 0.7  # of the best estimated r2; a weaker variant is far outside any credible set
_MOST_PASSES = 2  # in which leads are chosen again
_MOST_NEIGHBOURS = 3  # the leads most in LD with a new one, which it may move
_ON_TRIAL, _MOST_ON_TRIAL = 1e-3, 2  # the p-value at which a lead may enter on trial, and how many
_LINKED_R2, _LINKED_SAMPLES = 0.02, 20  # an r2 that could mask, and n r2 beyond chance
_FEWEST_DOF_SPARE = 8
_HELD_UP = 0.8  # a guard that leaves this share of r2 differs from the F test by noise alone
_SECOND_CODING = 100  # the p-value by which a lead's other coding may lose, and still be preferred


@dataclass(frozen=True, eq=False)
class Lead:
    number: int  # as in `Stretch`
    row: int  # the kept variant that stands for it
    contig: int
    position: int
    calls: Bytes
    model: int  # a place in `CODINGS`
    p_fwer: float  # given the other signals when it was chosen
    needs_both: bool = False  # no one coding holds its whole effect, as under partial dominance

    @property
    def column(self) -> Floats:
        return coded(self.calls, CODINGS[self.model])

    @property
    def columns(self) -> Floats:
        return main_effects(self.calls) if self.needs_both else self.column[:, None]


class Evidence(NamedTuple):
    """Some variants under each genetic model: the arrays are (len(CODINGS), n_variants)."""

    variants: Stretch
    model: NullModel
    r2: Floats
    priors: Floats
    multipliers: Floats  # what corrects each p-value for all tests of the run
    best: tuple[int, int] | None  # the model and place of the strongest that is significant
    p_fwer: float  # of that one; 1 without one


def columns_of(leads: Iterable[Lead], n_samples: int) -> Floats:
    return np.hstack([np.empty((n_samples, 0)), *(lead.columns for lead in leads)])


def given_leads(model: NullModel, leads: Sequence[Lead], most: int = MOST_ELSEWHERE) -> NullModel:
    """Add the strongest leads, as far as the samples allow."""
    room = max(0, (model.dof - model.n_directions - _FEWEST_DOF_SPARE) // 2)
    chosen = sorted(leads, key=lambda lead: lead.p_fwer)[: min(most, room)]
    return model.given(columns_of(chosen, len(model.basis)))


def linked_to(calls: Bytes, others: PackedGenotypes) -> Floats:
    """r2 of one variant's calls with each of `others`."""
    both = PackedGenotypes.concatenate([PackedGenotypes.from_calls(calls[None]), others])
    return squared_correlations(both, 0, np.arange(1, both.n_variants))


def inclusion_probabilities(r2: Floats, priors: Floats, model: NullModel) -> Floats:
    """Each variant's chance of being the cause, if one of them is. Rows are genetic models."""
    statistic = -model.dof * np.log1p(-np.clip(r2, 0, 1 - 1e-12))[..., None]
    shrinkage = _PRIOR_SIZES / (1 + _PRIOR_SIZES)
    log_factors = (model.n_directions * np.log1p(-shrinkage) + shrinkage * statistic) / 2
    tested = ~np.isnan(r2)
    shares = tested * priors / np.maximum((tested * priors).sum(axis=0), 1e-300)
    by_model = special.logsumexp(np.nan_to_num(log_factors), axis=-1)
    weights = (shares * np.exp(np.where(tested, by_model, -np.inf) - by_model[tested].max())).sum(0)
    return weights / weights.sum()


def credible_set(pip: Floats) -> Ints:
    """The fewest variants that reach the coverage, and any that tie with the last; best first."""
    if len(pip) == 1:
        return np.zeros(1, np.int64)
    order = np.argsort(-pip, kind="stable")
    last = min(int(np.searchsorted(np.cumsum(pip[order]), COVERAGE)), len(pip) - 1)
    return order[pip[order] >= pip[order[last]] * (1 - 1e-3)]


@dataclass(frozen=True)
class SignalSearch:
    genome: Genome
    background: Background
    tests: Associations
    reach_kb: float
    multipliers: Multipliers
    alpha: float
    _scanners: dict[int, Scanner] = field(default_factory=dict)

    def run(self, start: Sequence[Lead] = ()) -> list[Lead]:
        """Search each contig alone; or, from a `start`, again and given the leads on the others."""
        p_fwer = np.fmin(
            self.tests.p_additive * self.multipliers.additive,
            self.tests.p_nonadditive * self.multipliers.nonadditive,
        )
        hits = np.flatnonzero(p_fwer <= self.alpha)
        hits = hits[np.lexsort((-self.tests.r2[hits], p_fwer[hits]))]
        contigs = [*dict.fromkeys([*self.genome.contig[hits].tolist(), *(s.contig for s in start)])]
        leads = list(start)
        # An unplaced variant may repeat a placed one, which is the one to report.
        for contig in sorted(contigs, key=lambda code: code == UNPLACED):
            elsewhere = [lead for lead in leads if lead.contig != contig]
            here = [lead for lead in leads if lead.contig == contig]
            candidates = self._candidates(contig, hits[self.genome.contig[hits] == contig])
            base = self.scanner(contig, elsewhere if start else [])
            leads = elsewhere + self._steps(base, candidates, here)
        return sorted(leads, key=lambda lead: lead.p_fwer)

    def scanner(self, contig: int, elsewhere: Sequence[Lead]) -> Scanner:
        if contig not in self._scanners:
            self._scanners[contig] = self.background.scanner(
                self.background.kinship.fold_of.get(contig, 0)
            )
        alone = self._scanners[contig]
        return alone.under(given_leads(alone.model, elsewhere))

    def region(self, contig: int, position: int) -> Stretch:
        if contig != UNPLACED:
            return self.genome.around(contig, position, self.reach_kb)
        return self.genome.kept(np.flatnonzero(self.genome.contig == UNPLACED))

    def weigh(self, variants: Stretch, base: Scanner, others: Sequence[Lead]) -> Evidence:
        """Test variants of one contig, given `others` on it; `base` is given those elsewhere."""
        scanner = base.under(given_leads(base.model, others, most=len(others)))
        genotypes, p_value = variants.genotypes, scanner.model.p_value
        blocks = (genotypes.take_variants(rows) for rows in spans(genotypes.n_variants, BLOCK))
        by_model = zip(*thread_map(scanner.by_model, blocks), strict=True)
        fits = [Fit(*map(np.concatenate, zip(*parts, strict=True))) for parts in by_model]
        top = np.fmax.reduce([fit.r2 for fit in fits], axis=None)
        exact_from = _NEAR_THE_TOP * max(top, scanner.r2_at(self.alpha / self.multipliers.additive))
        is_exact = np.stack([fit.r2 >= exact_from for fit in fits])
        for values, fit, flags in zip(CODINGS, fits, is_exact, strict=True):
            scanner.refine(genotypes, values, fit, np.flatnonzero(flags))
        r2 = np.stack([fit.r2 for fit in fits])
        # Where few variants have three classes, as in inbred lines, those few are corrected less.
        # That holds for a contig's first signal, but must not choose a lead or add a second.
        even = self._multipliers(genotypes, self.multipliers.even)
        multipliers = even if others else self._multipliers(genotypes, self.multipliers)
        passing = tuple(np.nonzero(r2 >= scanner.r2_at(self.alpha / multipliers.min())))
        p = p_value(r2[passing])
        ranked = np.maximum(p * even[passing], _ORDERED_P)
        best, best_p, best_strength = None, 1.0, (np.inf, 0.0)
        # The guard is slow and can only weaken a variant, so they are taken in turn, best first.
        for index in np.lexsort((-r2[passing], ranked)):
            model, place = entry = int(passing[0][index]), int(passing[1][index])
            if (strength := (ranked[index], -r2[entry])) >= best_strength:
                break
            if p[index] * multipliers[entry] > self.alpha:
                continue
            if not is_exact[entry]:
                scanner.refine(genotypes, CODINGS[model], fits[model], np.array([place]))
            guarded = scanner.guarded_r2(genotypes, place, CODINGS[model], fits[model])
            p_fwer = float(p_value(guarded) * multipliers[entry])
            if guarded < _HELD_UP * r2[entry]:
                r2[entry] = guarded
                strength = max(p_value(guarded) * even[entry], _ORDERED_P), -guarded
            if p_fwer <= self.alpha and strength < best_strength:
                best, best_p, best_strength = entry, p_fwer, strength
        return Evidence(variants, scanner.model, r2, 1 / even, multipliers, best, best_p)

    @staticmethod
    def _multipliers(genotypes: PackedGenotypes, by_kind: Multipliers) -> Floats:
        of_classes = by_kind.nonadditive / class_shares(genotypes.class_counts())
        return np.vstack([np.full(genotypes.n_variants, by_kind.additive), of_classes])

    def _candidates(self, contig: int, hits: Ints) -> Stretch:
        """Those near a hit, where LD can mask an effect, and any others that show some sign."""
        rows = np.flatnonzero(self.genome.contig == contig)
        position, reach = self.genome.position[rows], 1000.0 * self.reach_kb
        centres = np.sort(self.genome.position[hits])
        near = np.searchsorted(centres, position - reach) < np.searchsorted(
            centres, position + reach, side="right"
        )
        p = np.fmin(self.tests.p_additive[rows], self.tests.p_nonadditive[rows])
        return self.genome.kept(rows[near | (p < _SUGGESTIVE)])

    def _steps(self, base: Scanner, candidates: Stretch, leads: list[Lead]) -> list[Lead]:
        leads = self._chosen_again(base, leads, leads)
        for _ in range(2 * MOST_ON_CONTIG):
            spare = base.model.dof - base.model.n_directions - 2 * len(leads) - 2
            is_full = len(leads) == MOST_ON_CONTIG or (leads and spare < _FEWEST_DOF_SPARE)
            if is_full or not len(candidates.number):
                break
            grown = self._step(base, candidates, leads)
            if _choices(grown) == _choices(leads):
                grown = self._unmasked(base, leads)
            if _choices(grown) == _choices(leads):
                break
            leads = grown
        return leads

    def _step(self, base: Scanner, candidates: Stretch, leads: list[Lead]) -> list[Lead]:
        grown = self._grown(leads, self.weigh(candidates, base, leads), base)
        for _ in range(_MOST_PASSES * (len(grown) > max(len(leads), 1))):
            before, grown = grown, self._chosen_again(base, grown, _with_neighbours(grown))
            if _choices(before) == _choices(grown) or len(grown) < 2:
                break
        return grown

    def _unmasked(self, base: Scanner, leads: list[Lead]) -> list[Lead]:
        """Look past a lead that tags two causes, or two causes that hide each other.

        Variants in LD with a lead enter on trial, pruned ones too, and their neighbours move. The
        result stands only if it has more leads that are each significant given the others.
        """
        if not leads:
            return leads
        regions = ((lead, self.region(lead.contig, lead.position)) for lead in leads)
        least = max(_LINKED_R2, _LINKED_SAMPLES / len(leads[0].calls))
        linked = Stretch.joined(
            [near.take(linked_to(lead.calls, near.genotypes) >= least) for lead, near in regions]
        )
        linked = linked.take(np.unique(linked.number, return_index=True)[1])
        lenient = replace(self, alpha=max(self.alpha, _ON_TRIAL * self.multipliers.additive))
        trial = leads
        for _ in range(min(_MOST_ON_TRIAL, MOST_ON_CONTIG - len(leads))):
            before, trial = trial, lenient._step(base, linked, trial)
            if len(trial) <= len(before):
                break
            moved = [lead for lead in reversed(trial) if lead not in leads]
            if len(standing := self._chosen_again(base, trial[::-1], moved)) > len(leads):
                return standing
        return leads

    def _chosen_again(self, base: Scanner, leads: list[Lead], moving: list[Lead]) -> list[Lead]:
        """Each of `moving` gives way to the best variant near it given the others, or goes."""
        kept: list[Lead] = []
        for place, lead in enumerate(leads):
            if lead not in moving:
                kept.append(lead)
            elif new := self._best_near(lead.row, lead.position, base, kept + leads[place + 1 :]):
                kept.append(replace(new, needs_both=lead.needs_both))
        return kept

    def _grown(self, leads: list[Lead], evidence: Evidence, base: Scanner) -> list[Lead]:
        """Give a lead its second coding if that explains the new evidence; or else add a lead."""
        if evidence.best is None:
            return leads
        model = evidence.model
        limit = _SECOND_CODING * model.p_value(evidence.r2[evidence.best])
        if leads:
            r2 = model.test(np.hstack([main_effects(lead.calls) for lead in leads])).r2
            place = int(np.nan_to_num(r2).argmax())
            if model.p_value(r2[place]) <= limit and not (lead := leads[place // 2]).needs_both:
                return [replace(s, needs_both=True) if s is lead else s for s in leads]
        variants, place = evidence.variants, evidence.best[1]
        row = int(variants.number[place])
        if row >= self.genome.genotypes.n_variants:  # pruned, and so near a lead
            row = leads[0].row
        new = self._best_near(row, int(variants.position[place]), base, leads)
        return [*leads, new] if new else leads

    def _best_near(self, row: int, position: int, base: Scanner, others: list[Lead]) -> Lead | None:
        contig = int(self.genome.contig[row])
        evidence = self.weigh(self.region(contig, position), base, others)
        if evidence.best is None:
            return None
        model, place = evidence.best
        best = evidence.variants.take(np.array([place]))
        number, position, calls = (
            int(best.number[0]),
            int(best.position[0]),
            best.genotypes.calls()[0],
        )
        kept = evidence.variants.take(evidence.variants.number < self.genome.genotypes.n_variants)
        if number in kept.number:
            row = number
        elif len(kept.number):
            row = int(kept.number[linked_to(calls, kept.genotypes).argmax()])
        return Lead(number, row, contig, position, calls, model, evidence.p_fwer)


def signal_of(
    genome: Genome, rows: Ints, leads: Sequence[Lead], least_r2: float, across_contigs: bool
) -> Ints:
    """For each row, the place of the lead that it is most in LD with, or -1.

    A lead on its own contig goes before any other.
    """
    if not (leads and len(rows)):
        return np.full(len(rows), -1)
    together = np.array([lead.contig for lead in leads])[:, None] == genome.contig[rows]
    r2 = np.zeros(together.shape)
    for place, (lead, asked) in enumerate(zip(leads, together | across_contigs, strict=True)):
        r2[place, asked] = linked_to(lead.calls, genome.genotypes.take_variants(rows[asked]))
    stands_for = np.array([lead.row for lead in leads])[:, None] == rows
    allowed = (r2 >= least_r2) & (together | across_contigs)
    fit = np.where(stands_for, 4 + r2, np.where(allowed, r2 + 2 * together, -1))
    return np.where(fit.max(axis=0) >= 0, fit.argmax(axis=0), -1)


def _with_neighbours(leads: list[Lead]) -> list[Lead]:
    """The last lead, and those most in LD with it."""
    calls = PackedGenotypes.from_calls(np.array([lead.calls for lead in leads]))
    order = np.argsort(-linked_to(leads[-1].calls, calls), kind="stable")
    return [leads[place] for place in order[: 1 + _MOST_NEIGHBOURS]]


def _choices(leads: Sequence[Lead]) -> list[tuple[int, int, bool]]:
    return [(lead.number, lead.model, lead.needs_both) for lead in leads]
