"""Genes from GTF, GFF3, BED, refFlat, refGene, PLINK's glist or a table with a header."""

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from mrfgwas.errors import InputError
from mrfgwas.formats import gff
from mrfgwas.formats.text.numbers import parse_positions
from mrfgwas.formats.text.rows import BLANKS, Rows, open_rows
from mrfgwas.formats.text.table import Column, Table, find_table, looks_numeric, name_key
from mrfgwas.formats.variant_table import CHROM_KEYS, text_series

logger = logging.getLogger(__name__)

_COLUMNS = ["CHROM", "START", "END", "GENE", "GENE_ID", "BIOTYPE"]
_ZERO_BASED_KEYS = ("chromstart", "txstart")
_START_KEYS = (
    *("start", "genestart", "genestartbp", "startposition", "startbp", "startpos", "begin"),
    *_ZERO_BASED_KEYS,
)
_END_KEYS = (
    *("end", "geneend", "geneendbp", "endposition", "endbp", "endpos", "stop"),
    *("chromend", "txend"),
)
_NAME_KEYS = (
    *("genename", "genesymbol", "symbol", "hgncsymbol", "mgisymbol", "externalgenename"),
    *("gene", "name2", "name"),
)
_ID_KEYS = ("geneid", "genestableid", "ensemblgeneid", "ensgene", "id")
_BIOTYPE_KEYS = ("biotype", "genebiotype", "genetype")
_STRANDS = ("+", "-")


class _Layout(NamedTuple):
    kind: str
    zero_based: bool
    chrom: int
    start: int
    end: int
    name: int | None = None
    id: int | None = None
    biotype: int | None = None


def read_genes(path: Path, encoding: str | None = None) -> pd.DataFrame:
    """CHROM, START and END (1-based, both included), GENE, GENE_ID (or NaN) and BIOTYPE (or "").

    `attrs["aliases"]` takes the other names that the file gives its contigs to those in CHROM.
    """
    aliases: dict[str, str] = {}
    rows = open_rows(path, encoding, last_line=gff.END_OF_FEATURES)
    if any(gff.is_feature(row.cells) for row in rows.head):
        features, aliases = gff.read_features(rows, rows.source)
        genes = pd.DataFrame(features, columns=_COLUMNS).replace({"GENE": "", "GENE_ID": ""}, None)
    else:
        genes = _read_table(rows, path)
    if genes.empty:
        raise InputError("found no genes. Give a file with a row for each gene.", rows.source)
    genes = genes.astype({"GENE": "str", "GENE_ID": "str"})
    place = genes["CHROM"] + ":" + genes["START"].astype(str) + "-" + genes["END"].astype(str)
    genes["GENE"] = genes["GENE"].fillna(genes["GENE_ID"]).fillna(place)
    genes = _merge_transcripts(genes)
    genes.attrs["aliases"] = aliases
    return genes


def _read_table(rows: Rows, path: Path) -> pd.DataFrame:
    head = [row for row in rows.head if row.cells[0].split(" ")[0] not in ("track", "browser")]
    rows = Rows(rows.source, rows.separator, head, rows.rest)
    table = find_table(rows, _is_header, lambda cells: _bare_layout(cells, True) is not None)
    is_bed = ".bed" in path.name.lower()
    if table.header:
        layout = _named_layout(table, is_bed)
    else:
        is_glist = not is_bed and ("glist" in path.name.lower() or table.separator == BLANKS)
        first = next((row.cells for row in table.head if not row.is_comment), [])
        layout = _bare_layout(first, not is_glist)
    if layout is None:
        raise InputError(
            "cannot tell where the genes are. Give GTF, GFF3, BED, refFlat, refGene, a PLINK "
            "glist, or a table with columns named chrom, start, end and gene.",
            table.source,
        )
    if not table.header:
        logger.info("%s: read as %s, %d-based.", table.source, layout.kind, not layout.zero_based)
    wanted = [column for column in layout[2:] if column is not None]
    columns = dict(zip(wanted, table.read(wanted), strict=True))
    chrom, start, end = (columns[c] for c in (layout.chrom, layout.start, layout.end))
    genes = pd.DataFrame({"CHROM": text_series(chrom)})
    if genes["CHROM"].isna().any():
        raise chrom.error(genes["CHROM"].isna().argmax(), "but every gene needs a chromosome.")
    genes["START"], genes["END"] = _spans(start, end, layout.zero_based)
    for name, column in zip(_COLUMNS[3:], layout[5:], strict=True):
        values = np.nan if column is None else text_series(columns[column]).replace(".", None)
        genes[name] = values
    genes = genes[~genes["CHROM"].str.lower().isin(["total", "sum"])]  # a spreadsheet's last row
    return genes.assign(BIOTYPE=genes["BIOTYPE"].astype("str").fillna(""))


def _spans(start: Column, end: Column, zero_based: bool) -> tuple[np.ndarray, np.ndarray]:
    first, last = parse_positions(start), parse_positions(end)
    if (absent := (first == 0) & (start.cells != "0")).any():
        raise start.error(absent.argmax(), "but every gene needs a start. Correct or remove it.")
    if (backward := (last < first) | (last == 0)).any():
        raise end.error(backward.argmax(), "which is before the start. Put the lower one first.")
    return np.minimum(first + zero_based, last), last


def _is_header(cells: list[str]) -> bool:
    keys = {name_key(cell) for cell in cells}
    return not keys.isdisjoint(CHROM_KEYS) and not keys.isdisjoint(_START_KEYS)


def _named_layout(table: Table, is_bed: bool) -> _Layout | None:
    chrom, start, end = (table.find(*keys) for keys in (CHROM_KEYS, _START_KEYS, _END_KEYS))
    if chrom is None or start is None or end is None:
        return None
    name, gene_id = table.find(*_NAME_KEYS), table.find(*_ID_KEYS)
    if name is None and gene_id is None and table.width > 3:
        raise InputError("no column names the genes. Call that column 'gene'.", table.source)
    zero_based = is_bed or name_key(table.name(start)) in _ZERO_BASED_KEYS
    biotype = table.find(*_BIOTYPE_KEYS)
    return _Layout("a table", zero_based, chrom, start, end, name, gene_id, biotype)


def _bare_layout(cells: list[str], is_bed: bool) -> _Layout | None:
    """The format of a row without a header, by where it has its strand and its numbers."""

    def has_span(start: int) -> bool:
        return len(cells) > start + 1 and all(map(looks_numeric, cells[start : start + 2]))

    if len(cells) >= 10 and cells[3] in _STRANDS and has_span(4):
        if len(cells) > 12:
            return _Layout("refGene", True, chrom=2, start=4, end=5, name=12)
        return _Layout("refFlat", True, chrom=2, start=4, end=5, name=int(cells[0].isdecimal()))
    if len(cells) >= 10 and cells[2] in _STRANDS and has_span(3):
        return _Layout("genePred", True, chrom=1, start=3, end=4, name=11 * (len(cells) > 11))
    # A number in the fourth place shows another order, such as ID, chromosome, start, end.
    if has_span(1) and not (len(cells) > 3 and cells[3].isdecimal()):
        zero_based = is_bed or len(cells) > 4
        kind = "BED" if zero_based else "a PLINK glist"
        return _Layout(kind, zero_based, chrom=0, start=1, end=2, name=3 if cells[3:] else None)
    return None


def _merge_transcripts(genes: pd.DataFrame) -> pd.DataFrame:
    """Join overlapping rows of one gene. Copies of a gene at other places stay apart."""
    identity = ["CHROM", "GENE", "GENE_ID"]
    genes = genes.sort_values([*identity, "START", "END", "BIOTYPE"], ignore_index=True)
    gene = genes.groupby(identity, dropna=False, sort=False).ngroup()
    reach = genes["END"].groupby(gene).cummax().shift()
    starts_run = (gene != gene.shift()) | (genes["START"] > reach)
    ends = genes["END"].groupby(starts_run.cumsum()).max()
    return genes[starts_run].assign(END=ends.to_numpy()).reset_index(drop=True)
