"""Titles above a table that blanks separate. Their words are cells, as a header's are."""

import logging
from collections.abc import Container
from dataclasses import replace

from mrfgwas.formats.text.numbers import MISSING_WORDS
from mrfgwas.formats.text.rows import BLANKS, Rows
from mrfgwas.formats.text.table import RowTest, looks_numeric, name_key

logger = logging.getLogger(__name__)


def without_titles(rows: Rows, known_ids: Container[str], is_data: RowTest) -> Rows:
    """Drop what stands above the last row that could name the columns of the first sample."""
    first = next((n for n, row in enumerate(rows.head) if is_data(row.cells)), None)
    if rows.separator != BLANKS or first is None:
        return rows
    data = rows.head[first].cells
    if not any(looks_numeric(cell) and cell not in known_ids for cell in data[1:]):
        return rows  # among text alone, a sample without genotypes looks like a header
    widths = [len(data)]
    if data[0].isdigit() and data[1] in known_ids:  # R leaves out the name of its row numbers
        widths.append(len(data) - 1)
    fitting = [row for row in rows.head[:first] if len(row.cells) in widths]
    named = [row for row in fitting if not row.is_comment and _could_be_names(row.cells)]
    if not named or any("iid" in map(name_key, row.cells) for row in fitting):
        return rows
    header = named[-1]
    for row in rows.head[: rows.head.index(header)]:
        if row in named:
            logger.warning(
                "%s: line %d is taken for a title, and line %d for the header. Put # before the "
                "one that does not name the columns.",
                *(rows.source, row.line, header.line),
            )
        elif not row.is_comment:
            logger.info("%s: skipped line %d, above the table.", rows.source, row.line)
    return replace(rows, head=rows.head[rows.head.index(header) :])


def _could_be_names(cells: list[str]) -> bool:
    """Not so the row of a sample without genotypes, nor one of units with gaps such as `-`."""
    return (
        len(set(cells)) == len(cells)
        and not any(map(str.isdigit, cells[0]))
        and all(name_key(cell) and not looks_numeric(cell) for cell in cells)
        and not any(cell.casefold() in MISSING_WORDS for cell in cells)
    )
