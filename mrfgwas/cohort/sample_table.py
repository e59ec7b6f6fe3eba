"""Tables with a row for each sample: finds their ID columns, and joins them to the genotypes."""

import logging
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from mrfgwas.cohort.matching import SampleIds, check_match, match_samples, no_match_error
from mrfgwas.cohort.roles import Role, split_off_roles
from mrfgwas.cohort.titles import without_titles
from mrfgwas.cohort.transposed import with_samples_in_rows
from mrfgwas.compute.arrays import Flags, Ints
from mrfgwas.errors import InputError
from mrfgwas.formats.text.rows import WORKBOOK, Row, Rows, open_rows
from mrfgwas.formats.text.table import Column, Table, find_table, looks_numeric, name_key
from mrfgwas.formats.text.tsv import original_text

logger = logging.getLogger(__name__)

_FID_KEYS = ("fid", "familyid", "famid", "id1")
_IID_KEYS = ("iid", "id2")
_NAME_KEYS = (
    *("individualid", "sampleid", "subjectid", "id", "eid"),
    *("sample", "samplename", "individual", "subject", "taxa", "accession"),
)
_PARENT_KEYS = ("pat", "mat")  # of a psam file; either alone may be a trait
_OXFORD_KEYS = ["id1", "id2", "missing"]  # of a sample file
_ROW_NUMBER_KEYS = ("x", "1", "unnamed0")  # as R and pandas read their own row names back

_LEADING_COLUMNS = 3
_FRACTION = re.compile(r"[-+]?\d*[.,]\d*[1-9]\d*([eE][-+]?\d+)?|-\d+")

_Layout = tuple[int | None, int]  # the columns of FID and IID


@dataclass(frozen=True)
class JoinedTable:
    """The rows of a table that belong to genotyped samples, in the genotypes' order."""

    source: str
    separator: str
    present: Flags  # for each genotyped sample, whether the table has it
    columns: dict[str, Column]
    strangers: SampleIds  # the rows without genotypes


class SampleTable:
    """An open table. `names` lists the columns that hold data, and `join` reads them."""

    def __init__(
        self, path: Path, genotyped: SampleIds, encoding: str | None, stem: str = "V"
    ) -> None:
        self.genotyped = genotyped
        self.known = set(genotyped.iid) | (set(genotyped.fid or ()) - {"0"})
        rows = self._one_id_a_row(open_rows(path, encoding))
        rows, self.declaration = split_off_roles(with_samples_in_rows(rows, genotyped), self.known)
        rows = without_titles(rows, self.known, self._is_data)
        self.table = find_table(rows, self._is_header, self._is_data)
        if ".fam" in path.suffixes and self.table.header is None and self.table.width >= 6:
            self.table = _with_fam_header(self.table)
        self.source = self.table.source
        self.head = [
            row.cells
            for row in self.table.head
            if len(row.cells) >= self.table.width
            and (not row.is_comment or self._is_data(row.cells))
        ]
        self.layout = self._find_layout()
        self.places = self._data_columns("PC" if ".eigenvec" in path.suffixes else stem)
        self.names = list(self.places)
        self.roles = self._roles()

    @property
    def is_empty(self) -> bool:
        return not any(not row.is_comment for row in self.table.head) and not self.head

    def require_ids(self) -> None:
        """Refuse a table whose rows only their order ties to the samples, as GEMMA's are."""
        table = self.table
        is_named = name_key(table.name(self.layout[1])) in (*_IID_KEYS, *_NAME_KEYS)
        if is_named or not self._lacks_ids(self.head):
            return
        rest = list(table.rest)  # the samples with genotypes may all come later
        self.table = replace(table, rest=iter(rest))
        rows = self.head + [
            r.cells for r in rest if len(r.cells) >= table.width and not r.is_comment
        ]
        if not self._lacks_ids(rows):
            return
        origin, n_samples = self.genotyped.origin, len(self.genotyped)
        message = (
            f"the table has no column of sample IDs: none holds IDs like those of the {origin} "
            f"({', '.join(map(repr, self.genotyped.iid[:3]))}). It has {len(rows):,} rows, "
            + (
                "as many as there are samples"
                if len(rows) == n_samples
                else f"for {n_samples:,} samples"
            )
            + ", but rows are never matched by their order. Start each row with its sample's ID."
        )
        if len(rows) == n_samples and table.header is None and table.separator != WORKBOOK:
            joint = "" if table.separator in "\t\n" else f"-d '{table.separator}' "
            message += (
                " If they are in the genotypes' order, `awk '{print $2}' FILE.fam` or `bcftools "
                f"query -l FILE.vcf`, piped to `paste {joint}- TABLE`, does that."
            )
        raise InputError(message, self.source)

    def join(self, names: Sequence[str], *, is_list: bool = False) -> JoinedTable:
        """A list may repeat a sample, and need not hold any that has genotypes."""
        for name in names:
            if len(self.places[name]) > 1:
                line = self.table.header and self.table.header.line
                raise InputError(f"two columns are named {name!r}. Rename one.", self.source, line)
        id_columns = [column for column in self.layout if column is not None]
        wanted = [*id_columns, *(self.places[name][0] for name in names)]
        read = self.table.read(wanted, self.known if 0 in id_columns else None)
        read = self._with_ids(read, len(id_columns) - 1)
        listed = self._ids([column.cells.tolist() for column in read[: len(id_columns)]])
        lines = read[0].lines
        if is_list:
            distinct = np.flatnonzero(~pd.Index(listed.joined("\0")).duplicated())
            listed, lines = listed.take(distinct), lines[distinct]
        _refuse_repeats(listed, lines, self.source)
        match = match_samples(self.genotyped, listed)
        check_match(self.genotyped, listed, match, lines, self.source)
        if not (match.count or is_list):
            raise no_match_error(self.genotyped, listed, self.source)
        logger.info(
            f"%s: {match.count:,} of {len(listed):,} rows match the {len(self.genotyped):,} "
            f"samples of the {self.genotyped.origin}, by {match.rule} (%s).",
            self.source,
            ("column " if len(id_columns) == 1 else "columns ")
            + " and ".join(self.table.name(c) or "of row names" for c in id_columns),
        )
        rows = match.rows[match.rows >= 0]
        data = zip(names, read[len(id_columns) :], strict=True)
        return JoinedTable(
            self.source,
            self.table.separator,
            present=match.rows >= 0,
            columns={name: replace(column.take(rows), name=name) for name, column in data},
            strangers=listed.take(np.setdiff1d(np.arange(len(listed)), rows)),
        )

    def _lacks_ids(self, rows: list[list[str]]) -> bool:
        """Whether the likeliest ID columns hold measurements, which few samples meet by chance."""
        listed = self._ids([[cells[c] for cells in rows] for c in self.layout if c is not None])
        n_matches = len(set(match_samples(self.genotyped, listed).rows.tolist()) - {-1})
        has_repeats = len(set(listed.pairs)) < len(listed)
        if n_matches:  # only numbers can match by chance
            is_few = 2 * n_matches < len(listed) <= len(self.genotyped)
            if not (is_few and has_repeats and all(map(looks_numeric, listed.iid))):
                return False
        elif len(listed) == len(self.genotyped) and all(map(looks_numeric, listed.iid)):
            is_ordered = listed.iid == sorted(listed.iid, key=lambda name: (len(name), name))
            if not (is_ordered or any(map(looks_numeric, self.genotyped.iid))):
                return True
        return has_repeats or any(map(_FRACTION.fullmatch, listed.iid))

    def _roles(self) -> dict[str, Role]:
        roles = () if self.is_empty else self.declaration.roles
        if roles and len(roles) != self.table.width:
            raise InputError(
                f"the table has {self.table.width} columns, but declares the roles of "
                f"{len(roles)}. Give each column one.",
                self.source,
            )
        return {name: roles[places[0]] for name, places in self.places.items() if roles}

    def _is_header(self, cells: list[str]) -> bool:
        keys = {name_key(cell) for cell in cells if cell not in self.known}
        return not keys.isdisjoint((*_IID_KEYS, *_NAME_KEYS))

    def _is_data(self, cells: list[str]) -> bool:
        if cells[0] in self.known:
            return True
        if len(cells) == 1 or cells[0].startswith("#") or self._is_header(cells):
            return False
        # A number in the second cell may be a column's name, such as day 1.
        return cells[1] in self.known and (cells[0] == "0" or not cells[1].isdigit())

    def _one_id_a_row(self, rows: Rows) -> Rows:
        """Stand up a list that was typed on one line."""
        if len(rows.head) == 1:
            line, cells = rows.head[0]
            if len(set(cells) & set(self.genotyped.iid)) > 1 and (
                tuple(cells[:2]) not in set(self.genotyped.pairs)
            ):
                return replace(rows, head=[Row(line, [cell]) for cell in cells if cell])
        return rows

    def _find_layout(self) -> _Layout:
        """Columns named FID and IID; otherwise those among the likely ones that match best."""
        table = self.table
        if (iid := table.find(*_IID_KEYS)) is not None:
            return table.find(*_FID_KEYS), iid
        first = int(table.header is not None and not table.name(0) and table.width > 1)
        named = [c for key in _NAME_KEYS if (c := table.find(key)) is not None]
        family = table.find(*_FID_KEYS)
        layouts: list[_Layout] = [(family, column) for column in named]
        if first + 1 < table.width and (table.header is None or self._holds_ids(first + 1)):
            layouts += [(first, first + 1)] + [(None, first + 1)] * (table.header is not None)
        layouts.append((None, first))
        if first and not (self._counts_rows(0) and (named or self._holds_words(first))):
            layouts.append((None, 0))
        counts = [self._matches(layout) for layout in layouts]
        # Row numbers and counts can meet numeric IDs by chance, so an earlier layout is favoured.
        return next(
            layout
            for layout, count in zip(layouts, counts, strict=True)
            if 2 * count >= max(counts) or (count and layout[1] in named)
        )

    def _matches(self, layout: _Layout) -> int:
        listed = self._ids([self._first_cells(column) for column in layout if column is not None])
        return len(set(match_samples(self.genotyped, listed).rows.tolist()) - {-1})

    def _first_cells(self, column: int) -> list[str]:
        return [cells[column] for cells in self.head]

    def _counts_rows(self, column: int) -> bool:
        cells = self._first_cells(column)
        return any(cells == [str(n + start) for n in range(len(cells))] for start in (0, 1))

    def _holds_words(self, column: int) -> bool:
        return not all(looks_numeric(cell) for cell in self._first_cells(column) if cell)

    def _holds_ids(self, column: int) -> bool:
        """Whether a column repeats the one before it, or is named and filled like an ID."""
        cells = self._first_cells(column)
        if column and cells == self._first_cells(column - 1):
            return True
        if any(re.fullmatch(r"-?\d*[.,]\d+", cell) for cell in cells):
            return False
        if name_key(self.table.name(column)).endswith(("id", "ids")):
            return len(set(cells)) == len(cells)
        return any(cell in self.known and not cell.isdigit() for cell in cells)

    def _data_columns(self, stem: str) -> dict[str, list[int]]:
        table = self.table
        keys = [name_key(table.name(column)) for column in range(table.width)]
        labels = {"fid", "familyid", "famid"}
        if set(_PARENT_KEYS) <= set(keys):
            labels |= {"sid", *_PARENT_KEYS}
        if keys[:3] == _OXFORD_KEYS:
            labels.add("missing")
        places: dict[str, list[int]] = {}
        for column, key in enumerate(keys):
            name = unicodedata.normalize("NFC", original_text(table.name(column)))
            if column in self.layout or (column == 0 and not name):
                continue
            if key in labels or (column < _LEADING_COLUMNS and self._is_label(column)):
                logger.info("%s: column %r is taken for a label, not data.", self.source, name)
            else:
                name = name if table.header and name else f"{stem}{len(places) + 1}"
                places.setdefault(name, []).append(column)
        return places

    def _is_label(self, column: int) -> bool:
        """Whether a column holds row numbers, the IDs again, or IDs of another kind."""
        name = self.table.name(column)
        if name_key(name) in _ROW_NUMBER_KEYS and column == 0 and self._counts_rows(column):
            return True
        if len(self.head) > 2 and self._first_cells(column) == self._first_cells(self.layout[1]):
            return True
        is_id = name.endswith(("ID", "IDs")) or name_key(name) in _NAME_KEYS
        return is_id and self._holds_ids(column)

    def _with_ids(self, columns: list[Column], iid: int) -> list[Column]:
        blank = columns[iid].cells == ""
        if not blank.any():
            return columns
        logger.warning(
            "%s: %d rows have no sample ID and are left out, the first on line %d.",
            self.source,
            blank.sum(),
            columns[iid].lines[blank.argmax()],
        )
        return [column.take(~blank) for column in columns]

    def _ids(self, columns: list[list[str]]) -> SampleIds:
        *fid, iid = ([self._spelled(name) for name in column] for column in columns)
        return SampleIds(fid[0] if fid else None, iid)

    def _spelled(self, name: str) -> str:
        """Undo the guards of our own tables, and the two ways to store an accent."""
        if name in self.known or (name.isalnum() and name.isascii()):
            return name
        forms = (original_text(name), *(unicodedata.normalize(f, name) for f in ("NFC", "NFD")))
        return next((form for form in forms if form in self.known), name)


def _with_fam_header(table: Table) -> Table:
    """GEMMA keeps traits in the sixth and later columns of a fam file."""
    traits = (f"PHENO{number}" for number in range(1, table.width - 4))
    return replace(table, header=Row(0, ["FID", "IID", "PAT", "MAT", "SEX", *traits]))


def _refuse_repeats(listed: SampleIds, lines: Ints, source: str) -> None:
    first_row: dict[tuple[str, str], int] = {}
    for row, pair in enumerate(listed.pairs):
        if (first := first_row.setdefault(pair, row)) != row:
            raise InputError(
                f"the ID {listed.shown(row)} is also on line {lines[first]}. Give each sample "
                "one row: remove or average the repeats.",
                source,
                int(lines[row]),
            )
