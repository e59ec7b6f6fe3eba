"""Rows of an Excel or LibreOffice workbook, as text."""

import io
import logging

from python_calamine import CalamineWorkbook

from mrfgwas.errors import InputError

logger = logging.getLogger(__name__)

WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_workbook(content: bytes, source: str) -> list[list[str]]:
    """The first sheet that holds anything. Blank rows stay, so that row numbers are the sheet's."""
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = [book.get_sheet_by_name(name) for name in book.sheet_names]
        filled = [sheet for sheet in sheets if sheet.height]
        rows = filled[0].to_python(skip_empty_area=False) if filled else []
    except (KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # a panic in the library is no `Exception`
        raise InputError(
            f"cannot open this as a workbook ({error}). If it is a zip archive, unpack it; "
            "otherwise save it again, without a password.",
            source,
        ) from None
    if len(filled) > 1:
        logger.warning(
            "%s has %d sheets; only the first, %r, is read.", source, len(filled), filled[0].name
        )
    margin = (filled[0].start or (0, 0))[1] if filled else 0
    return [[_text(cell) for cell in row[margin:]] for row in rows]


def _text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    return str(cell).strip()
