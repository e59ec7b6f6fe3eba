"""Tables with a column for each sample, as tensorQTL, QTLtools and GTEx have them."""

import logging

from mrfgwas.cohort.matching import SampleIds
from mrfgwas.formats.text.rows import Row, Rows, with_head
from mrfgwas.formats.text.table import Column, find_table, looks_numeric, name_key

logger = logging.getLogger(__name__)

_ROWS_SEARCHED = 30
_FEWEST_IDS = 10  # a pedigree has several in a row too
_PLACE_KEYS = ("chr", "chrom", "chromosome", "strand")


def with_samples_in_rows(rows: Rows, genotyped: SampleIds) -> Rows:
    ids = {name.casefold() for name in (*genotyped.iid, *genotyped.joined("_"))}
    header = _row_of_ids(rows, ids, len(genotyped))
    if header is None:
        return rows
    table = find_table(rows, header.cells.__eq__, lambda cells: False)
    columns = table.read(range(table.width))
    first = next((n for n, column in enumerate(columns) if column.name.casefold() in ids), 0)
    labels = [n for n in range(first) if n == 0 or _holds_words(columns[n])]
    n_rows = len(columns[0].cells)
    names = [f"V{number}" for number in range(1, n_rows + 1)]
    if labels:
        naming = (n for n in labels if _could_name_rows(columns[n]))
        names = columns[next(naming, labels[-1])].cells.tolist()
    logger.info("%s has a column for each sample, so its rows are read as columns.", rows.source)
    corner = "FID" if "iid" in map(name_key, names) else "IID"
    start = labels[-1] + 1 if labels else 0
    turned = (
        Row(
            n + 1, [columns[n].name, *columns[n].cells.tolist()] if n >= start else [corner, *names]
        )
        for n in range(start - 1, len(columns))
    )
    return with_head(turned, rows.separator, f"{rows.source} (transposed)")


def _row_of_ids(rows: Rows, ids: set[str], n_samples: int) -> Row | None:
    """The first row that lists samples, unless a column does: numbers meet IDs by chance."""
    for position, row in enumerate(rows.head[:_ROWS_SEARCHED]):
        found = [n for n, cell in enumerate(row.cells) if cell.casefold() in ids]
        n_ids = len({row.cells[n] for n in found})
        if n_ids == len(found) >= max(_FEWEST_IDS, min(len(row.cells), n_samples) / 2):
            below = [other.cells for other in rows.head[position + 1 :]]
            leading = range(max(found[0], 1))
            columns = ({cells[n].casefold() for cells in below if len(cells) > n} for n in leading)
            has_ids = any(
                len(c & ids) >= max(_FEWEST_IDS, min(len(below), n_samples) / 2) for c in columns
            )
            follows_data = any(above.cells[0].casefold() in ids for above in rows.head[:position])
            is_number = looks_numeric(row.cells[0]) and not all(c in ids for c in row.cells if c)
            return None if has_ids or follows_data or is_number or not below else row
    return None


def _holds_words(column: Column) -> bool:
    return all(cell == "." or not looks_numeric(cell) for cell in column.cells.tolist())


def _could_name_rows(column: Column) -> bool:
    names = list(filter(None, column.cells.tolist()))
    is_distinct = 0 < len(set(names)) == len(names)
    return is_distinct and _holds_words(column) and name_key(column.name) not in _PLACE_KEYS
