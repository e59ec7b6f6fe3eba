"""A NumPy array of specimens x landmarks x dimensions, or of specimens x columns."""

import logging
import re
from pathlib import Path

import numpy as np

from mrfgwas.errors import InputError
from mrfgwas.formats.landmarks.columns import is_header
from mrfgwas.formats.landmarks.specimens import Collection, ReadOptions, Specimen
from mrfgwas.formats.text.rows import open_rows

log = logging.getLogger(__name__)


def read_npy(path: Path, options: ReadOptions) -> Collection:
    try:
        values = np.asarray(np.lib.format.open_memmap(path, mode="r"))
    except (OSError, ValueError, EOFError) as error:
        raise InputError(
            f"cannot read this as an array of numbers ({error}). Write it with numpy.save.", path
        ) from None
    if values.ndim == 2 and (options.dimensions or options.plain_traits):
        values = options.by_landmark(values, path)
    elif values.ndim != 3 or values.shape[2] not in (2, 3) or not values.size:
        raise InputError(
            f"the array has the shape {values.shape}. Give specimens x landmarks x 2 or 3 "
            "coordinates. A flat table needs --dimensions, or --no-align for other traits.",
            path,
        )
    if values.dtype.kind not in "fiu":
        raise InputError(f"the array holds {values.dtype}. Save it as real numbers.", path)
    return Collection(
        [
            Specimen(ids[-1], points, path, family=ids[0] if len(ids) > 1 else None)
            for ids, points in zip(_read_ids(options, len(values)), values, strict=True)
        ]
    )


def _read_ids(options: ReadOptions, n_specimens: int) -> list[list[str]]:
    """An ID a line, or FID and IID in the first two columns, as in a fam file."""
    if options.ids is None:
        log.warning("An array holds no IDs, so the specimens count from 1. Name them with --ids")
        return [[str(number)] for number in range(1, n_specimens + 1)]
    lines = list(open_rows(options.ids, options.encoding))
    rows = [row.cells for row in lines if not row.is_comment]
    if len(rows) - bool(rows and is_header(rows[0])) != n_specimens:  # an ID may start with #
        rows = [row.cells for row in lines if not re.match(r"#(\s|#|$)", row.cells[0])]
    n_columns = 2
    if rows and is_header(rows[0]):
        n_columns = 2 if rows.pop(0)[0].upper().lstrip("#") == "FID" else 1
    ids = [[cell for cell in cells[:n_columns] if cell] for cells in rows]
    if len(ids) != n_specimens or {len(row) for row in ids} not in ({1}, {2}):
        raise InputError(
            f"expected {n_specimens:,} lines, each with an ID or each with FID and IID, and found "
            f"{len(ids):,} lines. List the specimens in the array's order.",
            options.ids,
        )
    return ids
