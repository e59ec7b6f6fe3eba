"""BCF, through cyvcf2."""

import os
import traceback
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.compute.jit import kernel
from mrfgwas.errors import InputError
from mrfgwas.formats.genotypes import calling
from mrfgwas.formats.genotypes.base import (
    Batch,
    FileSites,
    GenotypeFile,
    finish_batch,
    import_reader,
    variants_per_batch,
)
from mrfgwas.formats.genotypes.calling import FORMAT_KEYS, HARD_CALL, PROBABILITIES, Decoded
from mrfgwas.formats.genotypes.streams import damaged, unpacked_size
from mrfgwas.formats.genotypes.vcf_header import VcfHeader, hides_ploidy
from mrfgwas.formats.genotypes.vcf_sites import SCORE_KEYS

MAGIC = b"BCF\x02"

_FIRST_RECORDS = 100
_SITE_BYTES = 80
_VALUE_BYTES = {"GT": 2, "GP": 12, "HDS": 8}  # a sample; most other fields take 4
_NO_ALLELE = -2  # pads the calls of lower ploidy; a missing allele is -1


class BcfFile(GenotypeFile):
    def __init__(self, path: Path, threshold: float) -> None:
        self.files, self._threshold = [path], threshold
        self._library = import_reader("cyvcf2", "BCF", path)
        self._library.cyvcf2.set_htslib_log_level(0)  # its faults are reported here instead
        with self._opened() as reader:
            self._header = VcfHeader(reader.raw_header.splitlines(), path)
            self.samples = self._header.samples
            first = list(islice(reader, min(_FIRST_RECORDS, variants_per_batch(len(self.samples)))))
            if not first:
                raise damaged(path, "it has a header but no variants")
            self.places = _read_sites(first).frame()[["CHROM", "POS"]]
            used = {key for record in first for key in record.FORMAT}
            stated = (key for key in SCORE_KEYS for r in first if r.INFO.get(key) is not None)
            more_follow = next(reader, None) is not None
            origins = self._header.origins(next(stated, None), used, more_follow)
        self.is_surveyed, self.declared_contigs = not more_follow, self._header.contigs
        self.score_origin, self.call_origin = origins
        record_bytes = len(self.samples) * sum(_VALUE_BYTES.get(key, 4) for key in used)
        self.n_variants_guess = max(len(first), unpacked_size(path) // (_SITE_BYTES + record_bytes))
        self.hides_ploidy = hides_ploidy(used)

    def read(self, columns: Ints) -> Iterator[Batch]:
        with self._opened() as reader:
            evidence = calling.new_evidence(len(self.samples))
            while records := list(islice(reader, variants_per_batch(len(self.samples)))):
                sites, decoded = _read_sites(records), Decoded.empty(len(records), len(columns))
                for row in np.flatnonzero(~sites.skipped()).tolist():
                    self._decode(records[row], evidence, columns, decoded, row)
                yield finish_batch(sites, decoded)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        path = self.files[0]
        try:  # an absolute path, which htslib cannot take for an address
            with closing(self._library.VCF(os.fspath(path.absolute()))) as reader:
                yield reader
        except Exception as error:  # cyvcf2 raises many kinds, bare Exception among them
            if "cyvcf2" not in traceback.extract_tb(error.__traceback__)[-1].filename:
                raise
            raise damaged(path, "htslib cannot read it") from None

    def _decode(self, record: Any, evidence: Floats, columns: Ints, out: Decoded, row: int) -> None:
        n_samples, places = len(self.samples), self._header.places(record.FORMAT)
        if max(places) < 0:
            raise self._fault(record, "FORMAT has none of GT, GP, HDS and DS. Give genotypes.")
        alleles = np.full((n_samples, 1), -1, dtype=np.int16)
        if places[HARD_CALL] >= 0:
            alleles = np.ascontiguousarray(record.genotype.array()[:, :-1])  # less the phase
        if alleles.shape[1] > 2:
            out.polyploid[row] = True
            return
        kinds = [kind for kind in range(HARD_CALL) if places[kind] >= 0]
        layers = [(kind, self._values(record, kind)) for kind in reversed(kinds)]
        for kind, values in [(HARD_CALL, np.empty((0, 0), dtype=np.float32)), *layers]:
            if (sample := _add_evidence(alleles, kind, values, evidence)) >= 0:
                raise self._fault(record, self._header.invalid_cell(sample, FORMAT_KEYS[kind]))
        calling.judge(
            evidence, columns, self._threshold, np.bool_(PROBABILITIES not in kinds), out, row
        )
        if not kinds:
            out.info[row] = np.nan

    def _values(self, record: Any, kind: int) -> Floats:
        values = record.format(FORMAT_KEYS[kind])
        if values is None or values.dtype.kind not in "fi":
            message = f"{FORMAT_KEYS[kind]} does not hold numbers. Declare it as Type=Float."
            raise self._fault(record, message)
        if values.dtype.kind == "i":  # its codes for no value are hugely negative
            values = np.where(values < 0, np.nan, values)
        return np.ascontiguousarray(values, dtype=np.float32)

    def _fault(self, record: Any, message: str) -> InputError:
        return InputError(f"at {record.CHROM}:{record.POS}, {message}", self.files[0])


def _read_sites(records: list[Any]) -> FileSites:
    sites = FileSites.from_rows(
        [(r.CHROM, max(r.POS, 0), r.ID or ".", ",".join(r.ALT) or ".", r.REF) for r in records]
    )
    sites.ref[:] = sites.a2
    # Seven decimals undo single precision, in which 0.7 is less than 0.7.
    sites.info[:] = np.round([_stated_score(record.INFO) for record in records], 7)
    return sites


def _stated_score(info: Any) -> float:
    for key in SCORE_KEYS:
        try:
            return float(info.get(key))
        except (TypeError, ValueError):  # absent, or not one number
            continue
    return np.nan


@kernel
def _add_evidence(alleles: Ints, kind: int, values: Floats, evidence: Floats) -> int:
    """Overwrite the samples that have a value of this kind. Return the one at fault, or -1."""
    for sample in range(len(alleles)):
        first = alleles[sample, 0]
        second = alleles[sample, 1] if alleles.shape[1] > 1 else _NO_ALLELE
        ploidy = 2 if second != _NO_ALLELE else int(first >= 0)
        if kind == HARD_CALL:
            if max(first, second) > 1:
                return sample
            second = second if ploidy == 2 else first
            p0, p1, p2 = calling.from_dosage(float(first + second))
            called = min(first, second) >= 0
            calling.put(evidence, sample, p0 * called, p1 * called, p2 * called, ploidy == 1)
        elif not np.isnan(values[sample, 0]):
            b = values[sample, 1] if values.shape[1] > 1 else np.nan
            c = values[sample, 2] if values.shape[1] > 2 else np.nan
            p0, p1, p2, haploid = calling.interpret(kind, float(values[sample, 0]), b, c, ploidy)
            if np.isnan(p0):
                return sample
            calling.put(evidence, sample, p0, p1, p2, haploid)
    return -1
