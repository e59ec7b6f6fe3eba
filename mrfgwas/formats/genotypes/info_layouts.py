"""The layouts of files of imputation scores, each read into the same columns."""

from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.errors import InputError
from mrfgwas.formats.genotypes import vcf_sites
from mrfgwas.formats.genotypes.lines import Fields, Lines, is_value, read_below_header
from mrfgwas.formats.genotypes.streams import damaged
from mrfgwas.formats.text import scan
from mrfgwas.genotypes.columns import Texts

_HEADINGS = {  # for each column, its names from the most to the least telling
    "score": ("rsq", "info", "r2", "dr2", "info_score", "impute_info", "score"),
    "id": ("rs_id", "rsid", "snp", "id", "variant_id", "markername", "marker", "variant"),
    "other_id": ("snp_id", "snpid", "alternate_ids"),
    "chrom": ("chrom", "chr", "chromosome"),
    "pos": ("position", "pos", "bp"),
}
_ALLELE_HEADINGS = (
    ("ref(0)", "alt(1)"),
    ("ref", "alt"),
    ("a0", "a1"),
    ("a2", "a1"),
    ("al1", "al2"),
)
_MFI_WIDTH = 8
_HIGHEST_SCORE = 4  # MaCH's r2 can pass 1 where homozygotes are in excess


class ScoreRows(NamedTuple):
    """A column that the layout lacks is None."""

    scores: Floats
    ids: list[Texts]
    chrom: Texts | None
    pos: Ints | None
    alleles: tuple[Texts, Texts] | None  # REF first, where the layout knows it


class _Layout(NamedTuple):
    name: str
    width: int
    score: int
    ids: Sequence[int]
    chrom: int | None = None
    pos: int | None = None
    alleles: Sequence[int] = ()


_MFI = _Layout("UK Biobank mfi", _MFI_WIDTH, score=7, ids=(1, 0), pos=2, alleles=(3, 4))
_TWO_COLUMNS = _Layout("ID and score", 2, score=1, ids=(0,))


def read_scores(path: Path) -> tuple[str, Iterator[ScoreRows]]:
    """The name of the file's layout, and its rows in chunks."""
    header, chunks = read_below_header(path)
    first = next(chunks, None)
    if first is None:
        raise no_scores(path)
    above = header[-1].lstrip("#") if header else ""
    if above.split()[:5] == ["CHROM", "POS", "ID", "REF", "ALT"] and not _has_bare_score(
        above, first
    ):
        names = above.split("\t")
        if "INFO" in names:
            return "sites VCF", _vcf_rows(chain([first], chunks), header, path)
    line = first.line(0)
    separator = _separator(line)
    cells, cells_above = (_headings(text, separator) for text in (line, above))
    if layout := _from_headings(cells):
        first = first[1:]
    elif len(cells_above) != len(cells) or not (layout := _from_headings(cells_above)):
        layout = _without_headings(cells, first)
    fields = (lines.split(layout.width, separator) for lines in chain([first], chunks) if lines)
    return layout.name, (_table_rows(chunk.unquoted(), layout) for chunk in fields)


def _has_bare_score(header: str, first: Lines) -> bool:
    """A table may share a VCF's headings, with the score itself under INFO."""
    cells = dict(zip(header.split(), first.line(0).split(), strict=False))
    info = cells.get("INFO", "")
    return is_value(info) and not (info == "." and "QUAL" in cells)


def no_scores(path: Path) -> InputError:
    return damaged(path, "it holds no scores")


def _separator(line: str) -> int:
    """White space merges, so a mark that can show an empty cell comes first."""
    if "\t" in line:
        return scan.TAB
    for mark in ",;":
        if mark in line and not any(" " in cell.strip() for cell in line.split(mark)):
            return ord(mark)
    return scan.WHITE_SPACE


def _headings(line: str, separator: int) -> list[str]:
    return [cell.strip('" ').lower() for cell in line.split(chr(separator) if separator else None)]


def _from_headings(cells: list[str]) -> _Layout | None:
    found = {
        column: next((cells.index(name) for name in names if name in cells), None)
        for column, names in _HEADINGS.items()
    }
    score, chrom, pos = found["score"], found["chrom"], found["pos"]
    ids = [place for place in (found["id"], found["other_id"]) if place is not None]
    if score is None or not (ids or None not in (chrom, pos)):
        named_pair = len(cells) == 2 and not is_value(cells[1])
        return _TWO_COLUMNS if named_pair else None
    pair = next((names for names in _ALLELE_HEADINGS if set(names) <= set(cells)), ())
    alleles = [cells.index(name) for name in pair]
    return _Layout(f"column {cells[score]}", len(cells), score, ids, chrom, pos, alleles)


def _without_headings(cells: list[str], lines: Lines) -> _Layout:
    if len(cells) == 2:
        return _TWO_COLUMNS
    if len(cells) == _MFI_WIDTH and cells[2].isdigit() and not is_value(cells[3]):
        return _MFI
    raise lines.error(
        0,
        "cannot tell which column holds the imputation score. Give a Minimac or IMPUTE2 info "
        "file, a UK Biobank mfi file, a VCF with scores in INFO, or two columns: ID and score.",
    )


def _table_rows(fields: Fields, layout: _Layout) -> ScoreRows:
    first, second = layout.alleles or (0, 0)
    scores = fields.numbers(layout.score, "an imputation score")
    for row in np.flatnonzero(scores > _HIGHEST_SCORE)[:1]:
        message = f"{scores[row]:g} is no imputation score. Give scores from 0 to 1."
        raise fields.lines.error(row, message)
    return ScoreRows(
        scores,
        [fields.texts(column) for column in layout.ids],
        None if layout.chrom is None else fields.repeated_texts(layout.chrom),
        None if layout.pos is None else fields.positions(layout.pos),
        (fields.texts(first), fields.texts(second)) if layout.alleles else None,
    )


def _vcf_rows(chunks: Iterator[Lines], header_lines: list[str], path: Path) -> Iterator[ScoreRows]:
    header, names = vcf_sites.SiteHeader(header_lines), header_lines[-1].split("\t")
    column, has_scores = names.index("INFO"), False
    for lines in chunks:
        fields = lines.split(column + 1, scan.TAB, n_more=len(names) - column - 1)
        scores = header.scores(fields, column)
        if not np.isnan(scores).all():
            has_scores = True
            yield ScoreRows(
                scores,
                [fields.texts(vcf_sites.ID)],
                fields.repeated_texts(vcf_sites.CHROM),
                fields.positions(vcf_sites.POS),
                (fields.texts(vcf_sites.REF), fields.texts(vcf_sites.ALT)),
            )
    if not has_scores:
        raise InputError(
            f"its INFO column has no imputation score under {', '.join(vcf_sites.SCORE_KEYS)}. If "
            "another key holds it, make a table with: bcftools query -f '%ID %INFO/KEY\\n'",
            path,
        )
