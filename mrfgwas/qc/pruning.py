"""PLINK 1.9's --indep-pairwise on a stream, holding only the windows that are still open."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.genotypes.columns import Columns, along_genome
from mrfgwas.genotypes.ld import ALIVE, bit_planes, prune_windows
from mrfgwas.genotypes.matrix import PackedGenotypes
from mrfgwas.genotypes.words import Words
from mrfgwas.qc.alleles import has_variance, minor_frequency
from mrfgwas.settings import Pruning

_GONE = ALIVE - 1  # in place of a proxy: constant, or pruned and already reported


class Pruned(NamedTuple):
    """The serial numbers of pruned variants, and of the variant that beat each."""

    serial: Ints
    proxy: Ints


@dataclass(frozen=True)
class _Held(Columns):
    serial: Ints
    contig: Ints
    position: Ints
    planes: Words
    moments: Ints
    maf: Floats
    resume: Ints  # as in `prune_windows`, but counted from the variant's own row
    proxy: Ints


class Pruner:
    """Takes variants in the order of contig code and position, under rising serial numbers.

    As in PLINK, pruned and constant variants keep their places in windows and steps.
    """

    def __init__(self, rule: Pruning, n_samples: int) -> None:
        self._rule, self._n_samples = rule, n_samples
        self._held: _Held | None = None  # begins where a window begins

    @property
    def first_open(self) -> float:
        """Variants with lower serial numbers will not be pruned any more."""
        return self._held.serial[0] if self._held else np.inf

    def add(
        self, serial: Ints, contig: Ints, position: Ints, genotypes: PackedGenotypes, counts: Ints
    ) -> Pruned:
        new = _Held(
            serial,
            contig,
            position,
            *bit_planes(genotypes, counts),
            maf=minor_frequency(counts),
            resume=np.ones_like(serial),
            proxy=np.where(has_variance(counts), ALIVE, _GONE),
        )
        self._held = _Held.concatenate([self._held, new]) if self._held else new
        return self._prune(at_end=False)

    def finish(self) -> Pruned:
        return self._prune(at_end=True)

    def _prune(self, *, at_end: bool) -> Pruned:
        held, rule = self._held, self._rule
        if not held:
            return Pruned(np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64))
        rows = np.arange(len(held))
        starts, stops = _windows(held.contig, held.position, rule)
        # A window waits until both its end and the start of the next one are in sight.
        ready = at_end | (np.maximum(stops, starts + rule.step) < len(rows))

        resume, proxy = held.resume + rows, held.proxy
        windows = starts[ready], stops[ready]
        prune_windows(
            held.planes, held.moments, self._n_samples, held.maf, *windows, rule.r2, resume, proxy
        )
        beaten = proxy > ALIVE
        held = replace(held, resume=resume - rows, proxy=np.where(beaten, _GONE, proxy))
        self._held = None if at_end else held[starts[~ready][0] :]
        return Pruned(held.serial[beaten], held.serial[proxy[beaten]])


def _windows(contig: Ints, position: Ints, rule: Pruning) -> tuple[Ints, Ints]:
    rank = np.arange(len(contig)) - np.searchsorted(contig, contig)
    starts = np.flatnonzero(rank % rule.step == 0)
    along, reach = (position, 1000 * rule.window) if rule.in_kb else (rank, rule.window - 1)
    reach = min(reach, int(along.max(initial=0)))
    place = along_genome(contig, along, reach)
    return starts, np.searchsorted(place, place[starts] + reach, side="right")
