"""Lists of variant IDs: bare, or a column of a table."""

import re
from pathlib import Path

from mrfgwas.formats.text.rows import open_rows
from mrfgwas.formats.text.table import find_table, name_key
from mrfgwas.formats.text.tsv import original_text

VARIANT_ID_KEYS = ("id", "snp", "rsid", "snpid", "variantid", "variant", "markername", "marker")

_R_VECTOR_HEADERS = (["x"], ["", "x"], ["V1"], ["", "V1"])
_RS_NUMBER = re.compile(r"rs\d+", re.IGNORECASE)


def read_variant_ids(path: Path, encoding: str | None = None) -> set[str]:
    """The ID column, if a header names one; otherwise every word of the file, as in PLINK."""
    rows = open_rows(path, encoding)
    if any(_is_header(row.cells) for row in rows.head[:20]):
        table = find_table(rows, _is_header, lambda cells: False)
        if (column := table.find(*VARIANT_ID_KEYS, "x", "v1")) is not None:
            return _spellings(set(table.read([column])[0].cells.tolist()))
    words: set[str] = set()
    for row in rows:
        if row.is_comment:
            continue
        cells = [cell for cell in row.cells if cell]
        words.update(word.strip(",;") for cell in cells for word in cell.split())
        # One ID may hold the separator, as rs1;rs2 and 1:5:A:C,T do.
        has_alleles = rows.separator == "," and ":" in row.cells[0] and ":" not in row.cells[-1]
        if has_alleles or rows.separator in (";", "|"):
            words.add(rows.separator.join(cells))
    return _spellings(words)


def _is_header(cells: list[str]) -> bool:
    if cells in _R_VECTOR_HEADERS:
        return True
    keys = [name_key(cell) for cell in cells]
    is_sentence = len(cells) > 1 and any(cell.islower() and len(cell) < 3 for cell in cells)
    return any(key in VARIANT_ID_KEYS for key in keys) and (not is_sentence or "id" in keys)


def _spellings(ids: set[str]) -> set[str]:
    ids = {original_text(name) for name in ids if name}
    return ids | {name.lower() for name in ids if name[0] == "R" and _RS_NUMBER.fullmatch(name)}
