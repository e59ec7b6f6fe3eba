"""The row in which a TASSEL or Oxford file declares its columns to be traits or covariates."""

from collections.abc import Container
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

from mrfgwas.formats.text.rows import Row, Rows
from mrfgwas.formats.text.table import looks_numeric

Role: TypeAlias = Literal["label", "trait", "covariate", "category"]

_TASSEL: dict[str, Role] = {
    "taxa": "label",
    "data": "trait",
    "covariate": "covariate",
    "factor": "category",
}
_OXFORD: dict[str, Role] = {
    "0": "label",
    "p": "trait",
    "b": "trait",
    "c": "covariate",
    "d": "category",
}
_ROWS_SEARCHED = 10


@dataclass(frozen=True)
class Declaration:
    roles: tuple[Role, ...] = ()  # of the columns, in order
    is_model: bool = False  # TASSEL fits what is declared; SNPTEST only what is asked for


def split_off_roles(rows: Rows, known_ids: Container[str]) -> tuple[Rows, Declaration]:
    rows = replace(rows, head=[r for r in rows.head if not r.cells[0].startswith("<Header")])
    plain = [row for row in rows.head if not row.is_comment][:_ROWS_SEARCHED]
    for position, row in enumerate(plain):
        if any(cell in known_ids for cell in row.cells[:2] if cell != "0"):
            break
        words = [cell.casefold() for cell in row.cells if cell]
        if _is_tassels(words, plain[:position], plain[position + 1 :], known_ids):
            roles = tuple(_TASSEL.get(word, "label") for word in words)
            head = [other for other in rows.head if other.line > row.line]
            return replace(rows, head=head), Declaration(roles, is_model=True)
        if position == 1 and words[0] == "0" and {"0"} < set(words) <= set(_OXFORD):
            head = [other for other in rows.head if other is not row]
            return replace(rows, head=head), Declaration(tuple(_OXFORD[word] for word in words))
    return rows, Declaration()


def _is_tassels(words: list[str], above: list[Row], below: list[Row], ids: Container[str]) -> bool:
    """Not so a header that happens to be `Taxa data`: the true header must follow."""
    is_tagged = any("<phenotype>" in map(str.casefold, row.cells) for row in above)
    declares = is_tagged and {"taxa", "data"} <= set(words)
    has_header = bool(below) and not any(
        cell in ids or looks_numeric(cell) for cell in below[0].cells[:2]
    )
    return (declares or {"taxa"} < set(words) <= set(_TASSEL)) and (is_tagged or has_header)
