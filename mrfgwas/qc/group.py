"""The steps that are repeated in each group: no variance, LD pruning and the minor allele."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrfgwas.arrays import Flags, Ints
from mrfgwas.genotypes.matrix import PackedGenotypes, row_bytes
from mrfgwas.qc.alleles import count_minor_allele, has_variance
from mrfgwas.qc.excluded import Section
from mrfgwas.qc.order import NOT_PRUNED
from mrfgwas.qc.pruning import Pruned, Pruner
from mrfgwas.settings import Pruning

GROUP_FILTERS = ("no_variance", "ld")
_KEPT, _NO_VARIANCE, _LD = range(-1, 2)

_SITE_COLUMNS = ["CHROM", "POS", "ID", "A1", "A2", "REF"]


@dataclass(frozen=True)
class Candidates:
    """The variants of a block that passed the shared filters, or are forced."""

    variants: pd.DataFrame
    genotypes: PackedGenotypes
    contig: Ints  # a code, or `NOT_PRUNED`
    forced: Flags


class _Ledger(NamedTuple):
    """What is known so far of each waiting variant."""

    fate: Ints
    forced: Flags
    heir: Ints  # the row of the variant that stands for it; its own until it is pruned
    heir_id: np.ndarray


class GroupFilter:
    """A block waits here until no later variant can change what becomes of its own."""

    def __init__(self, columns: Ints, pruning: Pruning | None, excluded: Section) -> None:
        self._columns, self._excluded = columns, excluded
        self._pruner = pruning and Pruner(pruning, len(columns))
        self._waiting: deque[tuple[pd.DataFrame, PackedGenotypes]] = deque()
        self._ledger = _Ledger(*(np.empty(0, kind) for kind in (np.int8, bool, np.int64, object)))
        self._n_released = 0  # which is the serial number of the ledger's first row
        self._kept_variants: list[pd.DataFrame] = []
        self._kept_calls = bytearray()  # grows in place; joining arrays would double the peak

    def add(self, block: Candidates) -> None:
        genotypes = block.genotypes.take_samples(self._columns)
        counts = genotypes.class_counts()
        rows = len(self._ledger.fate) + np.arange(len(counts))
        fate = np.where(has_variance(counts), _KEPT, _NO_VARIANCE)
        new = _Ledger(fate, block.forced, rows, np.asarray(block.variants["ID"], dtype=object))
        self._ledger = _Ledger(*map(np.concatenate, zip(self._ledger, new, strict=True)))
        self._waiting.append((block.variants, genotypes))
        if self._pruner:
            placed = block.contig != NOT_PRUNED
            position = block.variants["POS"].to_numpy()
            sites = (part[placed] for part in (self._n_released + rows, block.contig, position))
            self._record(self._pruner.add(*sites, genotypes.take_variants(placed), counts[placed]))
        self._release_settled()

    def finish(self) -> tuple[pd.DataFrame, PackedGenotypes]:
        """The kept variants. At least one block must have been added."""
        if self._pruner:
            self._record(self._pruner.finish())
        self._release_settled()
        n_samples = len(self._columns)
        packed = np.frombuffer(self._kept_calls, dtype=np.uint8).reshape(-1, row_bytes(n_samples))
        variants = pd.concat(self._kept_variants, ignore_index=True)
        return variants[[*_SITE_COLUMNS, "A1_FREQ", "FORCED"]], PackedGenotypes(packed, n_samples)

    def _record(self, pruned: Pruned) -> None:
        """A forced variant is pruned like any other and then put back, so it changes no other."""
        fate, forced, heir, heir_id = self._ledger
        rows, proxies = pruned.serial - self._n_released, pruned.proxy - self._n_released
        rows, proxies = rows[~forced[rows]], proxies[~forced[rows]]
        fate[rows], heir[rows] = _LD, proxies
        while (heir != (further := heir[heir])).any():  # a proxy may have been pruned in its turn
            heir[:] = further
        heir_id[:] = heir_id[heir]

    def _release_settled(self) -> None:
        while self._waiting:
            size = len(self._waiting[0][0])
            last_heir = self._n_released + self._ledger.heir[:size].max(initial=-1)
            if self._pruner and last_heir >= self._pruner.first_open:
                return
            self._release(*self._waiting.popleft(), _Ledger(*(p[:size] for p in self._ledger)))
            rest = _Ledger(*(part[size:] for part in self._ledger))
            # A released heir is final, and its ID has been copied, so the link can be cut.
            heir = np.where(rest.heir < size, np.arange(len(rest.heir)), rest.heir - size)
            self._ledger = rest._replace(heir=heir)
            self._n_released += size

    def _release(self, variants: pd.DataFrame, genotypes: PackedGenotypes, ledger: _Ledger) -> None:
        kept = ledger.fate == _KEPT
        fates = ledger.fate[~kept]
        proxies = np.where(fates == _LD, ledger.heir_id[~kept], None)
        reasons = pd.Categorical.from_codes(fates, GROUP_FILTERS)
        self._excluded.add(variants[~kept], reasons, proxies)

        sites = variants.loc[kept, _SITE_COLUMNS].assign(FORCED=ledger.forced[kept])
        sites, calls = count_minor_allele(sites, genotypes.take_variants(kept))
        self._kept_variants.append(sites)
        self._kept_calls += calls.packed.tobytes()
