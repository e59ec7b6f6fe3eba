"""Rows of an Excel or LibreOffice workbook, as text."""

import io
import logging

from python_calamine import CalamineWorkbook

from mrfgwas.errors import InputError

logger = logging.getLogger(__name__)

WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_workbook(content: bytes, source: str) -> list[list[str]]:
    """The first sheet that is more than a note. Blank rows stay, to keep the row numbers."""
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = [book.get_sheet_by_name(name) for name in book.sheet_names]
        sizes = [sheet.height * sheet.width for sheet in sheets]
        sheet = next(s for s, size in zip(sheets, sizes, strict=True) if 10 * size >= max(sizes))
        rows = sheet.to_python(skip_empty_area=False) if any(sizes) else []
    except (KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # a panic in the library is no `Exception`
        raise InputError(
            f"cannot open this as a workbook ({error}). If it is a zip archive, unpack it; "
            "otherwise save it again, without a password.",
            source,
        ) from None
    if (n_filled := sum(map(bool, sizes))) > 1:
        logger.warning("%s has %d sheets, and only %r is read.", source, n_filled, sheet.name)
    _, margin = sheet.start or (0, 0)
    return [[_text(cell) for cell in row[margin:]] for row in rows]


def _text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    return str(cell).strip()
