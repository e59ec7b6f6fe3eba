"""What a full read has noticed about single calls, said once."""

import logging

import numpy as np

from mrfgwas.compute.arrays import Ints
from mrfgwas.errors import first_few
from mrfgwas.formats.genotypes import calling
from mrfgwas.formats.genotypes.base import POLYPLOID, FileSites, Reading
from mrfgwas.genotypes.columns import Texts

log = logging.getLogger(__name__)

LARGE_SHARE_OF_CALLS = 0.1

_ASKED_FOR = {
    calling.LOW_DEPTH: "are missing because of --vcf-min-dp",
    calling.LOW_QUALITY: "are missing because of --vcf-min-gq",
}
_UNEXPECTED = {
    calling.NO_READS: "have DP=0 and GQ=0, so they are taken as missing. To keep them, give "
    "--vcf-min-dp 0",
    calling.NO_READS_KEPT: "have DP=0, and are used. To make them missing, give --vcf-min-dp 1",
    calling.FAILED_FILTER: "have failed their FT filter, and are used. To make them missing: "
    """bcftools +setGT FILE -- -t q -n . -i 'FMT/FT!="PASS" & FMT/FT!="."'""",
}


class Doubts:
    def __init__(self, sample_names: Texts) -> None:
        self._names = sample_names
        self._polyploid_samples = np.zeros(len(sample_names), dtype=np.bool_)
        self._counts = np.zeros(calling.N_DOUBTS, dtype=np.int64)
        self._n_calls = self._n_polyploid = 0

    def add_batch(self, sites: FileSites) -> None:
        reasons = sites.skip[sites.skipped()].tolist()
        self._n_polyploid += reasons.count(POLYPLOID)
        self._n_calls += (len(sites) - len(reasons)) * len(self._names)

    def add_reading(self, reading: Reading, order: Ints) -> None:
        self._polyploid_samples |= reading.polyploid_samples[order]
        self._counts += reading.doubts

    def review(self) -> None:
        if self._n_polyploid:
            names = self._names[self._polyploid_samples].tolist()
            remedy = "Leave those out with --remove"
            if len(names) == len(self._names):
                remedy = "Recode the calls as diploid"
            log.warning(
                f"Only haploid and diploid calls are supported. {self._n_polyploid:,} sites are "
                f"skipped for the higher ploidy of {len(names):,} samples: %s. {remedy}",
                first_few(names),
            )
        for doubt, text in (_ASKED_FOR | _UNEXPECTED).items():
            if count := self._counts[doubt]:
                is_routine = doubt in _ASKED_FOR and count <= LARGE_SHARE_OF_CALLS * self._n_calls
                level = logging.INFO if is_routine else logging.WARNING
                log.log(level, f"{count:,} of {self._n_calls:,} calls {text}")
