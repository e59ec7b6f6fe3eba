"""VCF text. Only the field that decides a call is parsed, which a general library cannot do."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from mrfgwas.compute.arrays import Ints
from mrfgwas.compute.parallel import thread_map
from mrfgwas.errors import InputError
from mrfgwas.formats.genotypes import vcf_sites
from mrfgwas.formats.genotypes.base import Batch, GenotypeFile, finish_batch
from mrfgwas.formats.genotypes.calling import Decoded
from mrfgwas.formats.genotypes.cells import read_vcf_cells
from mrfgwas.formats.genotypes.lines import Fields, Lines, guess_line_count, read_below_header
from mrfgwas.formats.genotypes.streams import damaged
from mrfgwas.formats.genotypes.vcf_header import VcfHeader, hides_ploidy
from mrfgwas.formats.genotypes.vcf_sites import FORMAT
from mrfgwas.formats.text.scan import TAB

_N_FIXED = FORMAT + 1


class VcfFile(GenotypeFile):
    def __init__(self, path: Path, threshold: float) -> None:
        self.files, self._threshold = [path], threshold
        header, chunks = read_below_header(path)
        self._header = VcfHeader(header, path)
        self.samples = self._header.samples
        first = next(chunks, None)
        if first is None:
            raise damaged(path, "it has a header but no variants")
        fields = self._split(first)
        self.places = vcf_sites.read_sites(fields).frame()[["CHROM", "POS"]]
        self.n_variants_guess = guess_line_count(first)
        used = set(":".join(fields.texts(FORMAT, fields.run_starts(FORMAT))).split(":"))
        stated = vcf_sites.score_key(fields, vcf_sites.INFO)
        more_follow = next(chunks, None) is not None
        self.is_surveyed, self.declared_contigs = not more_follow, self._header.contigs
        self.score_origin, self.call_origin = self._header.origins(stated, used, more_follow)
        self.hides_ploidy = hides_ploidy(used)

    def read(self, columns: Ints) -> Iterator[Batch]:
        return thread_map(partial(self._decode, columns), read_below_header(self.files[0])[1])

    def _split(self, lines: Lines) -> Fields:
        return lines.split(_N_FIXED, TAB, n_more=len(self.samples))

    def _decode(self, columns: Ints, lines: Lines) -> Batch:
        fields = self._split(lines)
        sites, decoded = vcf_sites.read_sites(fields), Decoded.empty(len(lines), len(columns))
        row, sample = read_vcf_cells(
            *(lines.text, fields.spans[FORMAT, 1] + 1, lines.ends),
            *(self._format_places(fields), sites.skipped(), len(self.samples)),
            *(columns, self._threshold, decoded),
        )
        if row >= 0:
            raise self._fault(lines, row, sample)
        if lines.unfinished:
            _check_last_cell(lines)
        return finish_batch(sites, decoded)

    def _format_places(self, fields: Fields) -> Ints:
        firsts = fields.run_starts(FORMAT)
        places = []
        for row, text in zip(firsts, fields.texts(FORMAT, firsts), strict=True):
            places.append(self._header.places(text.split(":")))
            if max(places[-1]) < 0:
                message = f"FORMAT is {text[:40]!r}, with none of GT, GP, HDS and DS."
                raise fields.lines.error(row, f"{message} Give a file of genotypes.")
        return np.repeat(places, np.diff(firsts, append=len(fields.lines)), axis=0)

    def _fault(self, lines: Lines, row: int, sample: int) -> InputError:
        cells = lines.line(row).split("\t")
        if len(cells) != _N_FIXED + len(self.samples):
            return lines.wrong_width(row, _N_FIXED + len(self.samples), TAB)
        found = f"{cells[_N_FIXED + sample][:60]!r} as {cells[FORMAT][:40]}"
        return lines.error(row, self._header.invalid_cell(sample, found))


def _check_last_cell(lines: Lines) -> None:
    """A file cut inside its last cell has all its fields, but that cell lacks a part."""
    *_, before, last = lines.line(len(lines) - 1).rsplit("\t", 2)
    n_before, n_last = (len(re.findall(r"[^:,|/]+", cell)) for cell in (before, last))
    if n_last < n_before:
        raise damaged(lines.path, "it stops inside a call", int(lines.numbers[-1]))
    lines.warn_unfinished()
