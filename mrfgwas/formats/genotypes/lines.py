"""Large text files as chunks of whole lines, and their fields as columns."""

import codecs
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Self

import numpy as np

from mrfgwas.compute.arrays import Bytes, Flags, Floats, Ints
from mrfgwas.compute.jit import kernel
from mrfgwas.errors import InputError
from mrfgwas.formats.genotypes.streams import FETCH_AGAIN, damaged, read_pieces, unpacked_size
from mrfgwas.formats.text import scan
from mrfgwas.formats.text.reading import decode_blocks
from mrfgwas.genotypes.columns import Texts

log = logging.getLogger(__name__)


CHUNK_BYTES = 2**21
LONGEST_LINE = 2**27  # 128 MiB: over 250 bytes for each of half a million samples

_FIELD = re.compile(rb"[^\0- ]+")  # as `scan.find_fields` sees one
_NO_NUMBER = {"", ".", "-", "na", "nan", "-nan", "n/a"}


@dataclass(frozen=True)
class Lines:
    """Consecutive lines of a file, but for the blank ones."""

    path: Path
    text: Bytes
    starts: Ints
    ends: Ints
    numbers: Ints  # in the file, from 1
    unfinished: bool  # the file stops in the last of these lines, with no line feed

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, rows: slice | Flags) -> Self:
        chosen = {name: getattr(self, name)[rows] for name in ("starts", "ends", "numbers")}
        return replace(self, **chosen)

    def line(self, row: int) -> str:
        return self.text[self.starts[row] : self.ends[row]].tobytes().decode(errors="replace")

    def begin_with(self, character: str) -> Flags:
        return self.text[self.starts] == ord(character)

    def error(self, row: int, message: str) -> InputError:
        return InputError(message, self.path, int(self.numbers[row]))

    def split(self, n_fields: int, separator: int = scan.WHITE_SPACE, n_more: int = 0) -> "Fields":
        """Find the first `n_fields` of each line. The caller checks the `n_more` that follow."""
        spans = np.empty((n_fields + (not n_more), 2, len(self)), dtype=np.int64)
        counts = np.empty(len(self), dtype=np.int64)
        scan.find_fields(self.text, self.starts, self.ends, separator, n_fields, spans, counts)
        for row in np.flatnonzero(counts != n_fields)[:1]:
            raise self.wrong_width(row, n_fields + n_more, separator)
        return Fields(self, spans[:n_fields])

    def wrong_width(self, row: int, expected: int, separator: int) -> InputError:
        line = self.text[self.starts[row] : self.ends[row]].tobytes()
        found = len(line.split(bytes([separator])) if separator else _FIELD.findall(line))
        return self.error(
            row,
            f"expected {expected:,} fields but found {found:,}. Correct the line or, if the file "
            "is cut short, copy it again.",
        )

    def warn_unfinished(self) -> None:
        log.warning("%s does not end with a line feed. Check that it is not cut short", self.path)


@dataclass(frozen=True)
class Fields:
    lines: Lines
    spans: Ints  # (field, start or end, line)

    def unquoted(self) -> "Fields":
        """Without the quotes and spaces that people, R and spreadsheets put around a value."""
        spans, wrapping = self.spans.copy(), np.isin(np.arange(256), list(b'" '))
        starts, ends = spans[:, 0], spans[:, 1]
        while (wrapped := (starts < ends) & wrapping[self.lines.text[starts]]).any():
            starts += wrapped
        while (wrapped := (starts < ends) & wrapping[self.lines.text[ends - 1]]).any():
            ends -= wrapped
        return Fields(self.lines, spans)

    def texts(self, column: int, rows: Ints | slice = slice(None)) -> Texts:
        starts, ends = (np.ascontiguousarray(edge[rows]) for edge in self.spans[column])
        joined = np.empty((ends - starts).sum() + len(starts), dtype=np.uint8)
        scan.join_fields(self.lines.text, starts, ends, joined)
        try:
            texts = str(joined.data, "utf-8").split("\n")
        except UnicodeDecodeError as error:
            above = np.count_nonzero(joined[: error.start] == scan.LINE_FEED)
            row = np.arange(len(self.lines))[rows][above]
            message = f"this is not UTF-8 text. If the file is damaged: {FETCH_AGAIN.lower()}"
            raise self.lines.error(row, message) from None
        return np.fromiter(texts, dtype=object, count=len(starts))

    def run_starts(self, column: int) -> Ints:
        """The rows at which a column takes a new value."""
        changed = np.ones(len(self.lines), dtype=np.bool_)
        scan.mark_changes(*self._column(column), changed)
        return np.flatnonzero(changed)

    def repeated_texts(self, column: int) -> Texts:
        """As `texts`, but a run of one value, such as a chromosome, shares one string."""
        firsts = self.run_starts(column)
        return np.repeat(self.texts(column, firsts), np.diff(firsts, append=len(self.lines)))

    def numbers(self, column: int, meaning: str) -> Floats:
        """NaN where the field says that there is no value. Other text is an error."""
        values = np.empty(len(self.lines))
        self._read_numbers(self.spans[column, 0], self.spans[column, 1], values)
        rows = np.flatnonzero(np.isnan(values))
        for row, text in zip(rows.tolist(), self.texts(column, rows), strict=True):
            if text.lower() not in _NO_NUMBER:
                message = f"expected {meaning} in field {column + 1} but found {text[:40]!r}."
                raise self.lines.error(row, f"{message} Correct the line.")
        return values

    def positions(self, column: int) -> Ints:
        """0 for a position that is missing, negative or no whole number."""
        values = self.numbers(column, "a position")
        valid = (values > 0) & (values < 2**53) & (values == np.floor(values))
        return np.where(valid, values, 0).astype(np.int64)

    def keyed_numbers(self, column: int, key: str) -> Floats:
        """The first value of one key of a VCF's INFO column, or NaN."""
        values, (starts, ends) = np.full(len(self.lines), np.nan), self._find(column, f"{key}=")
        if (found := ends > starts).any():
            self._read_numbers(starts[found], ends[found], numbers := np.empty(found.sum()))
            values[found] = numbers
        return values

    def has_flag(self, column: int, key: str) -> Flags:
        starts, ends = self._find(column, key)
        return (starts == ends) & (starts > 0)

    def _find(self, column: int, key: str) -> Ints:
        spans = np.zeros((2, len(self.lines)), dtype=np.int64)
        _find_after_key(*self._column(column), np.frombuffer(key.encode(), np.uint8), spans)
        return spans

    def _read_numbers(self, starts: Ints, ends: Ints, out: Floats) -> None:
        text = self.lines.text
        scan.read_numbers(text, starts + (text[starts] == scan.PLUS), ends, out)

    def _column(self, column: int) -> tuple[Bytes, Ints, Ints]:
        return self.lines.text, self.spans[column, 0], self.spans[column, 1]


@kernel
def _find_after_key(text: Bytes, starts: Ints, ends: Ints, key: Bytes, spans: Ints) -> None:
    """In fields such as PR;R2=0.7,0.2, find what follows `key` up to a comma or semicolon."""
    for line in range(len(starts)):
        at, end = starts[line], ends[line]
        while at < end:
            matched = 0
            while matched < len(key) and scan.byte_at(text, at + matched) == key[matched]:
                matched += 1
            if matched == len(key):
                stop = at + matched
                while stop < end and text[stop] != scan.SEMICOLON and text[stop] != scan.COMMA:
                    stop += 1
                if not spans[0, line] or stop == at + matched:  # PR is not the start of PROB
                    spans[0, line], spans[1, line] = at + matched, stop
                if key[-1] == scan.EQUALS:
                    break
            while at < end and scan.byte_at(text, at) != scan.SEMICOLON:
                at += 1
            at += 1


def read_lines(path: Path) -> Iterator[Lines]:
    """Stream a text file, compressed or not. No chunk is empty, and there is at least one."""
    n_before, found = 0, False
    for chunk in _whole_lines(path):
        unfinished = not chunk.endswith(b"\n")
        text = np.frombuffer(chunk + b"\n" if unfinished else chunk, dtype=np.uint8)
        ends = np.flatnonzero(text == scan.LINE_FEED)
        if (zero := chunk.find(b"\0")) >= 0:
            line = n_before + 1 + int(np.searchsorted(ends, zero))
            raise damaged(path, "it holds binary data where text is expected", line)
        starts = np.concatenate([[0], ends[:-1] + 1])
        scan.trim_lines(text, starts, ends)
        numbers = n_before + 1 + np.arange(len(ends))
        n_before += len(ends)
        if lines := Lines(path, text, starts, ends, numbers, unfinished)[ends > starts]:
            found = True
            yield lines
    if not found:
        raise InputError(f"the file is empty. {FETCH_AGAIN}", path)


def read_below_header(path: Path) -> tuple[list[str], Iterator[Lines]]:
    """Return the leading lines that begin with #, and a stream of all the other lines."""
    header: list[str] = []
    chunks = read_lines(path)
    for lines in chunks:
        n_header = int(np.append(lines.begin_with("#"), False).argmin())
        header += map(lines.line, range(n_header))
        if n_header < len(lines):
            return header, chain([lines[n_header:]], chunks)
    return header, chunks


def guess_line_count(first: Lines) -> int:
    """How many lines a file has, if they are like its first ones."""
    unpacked = unpacked_size(first.path)
    if unpacked <= len(first.text):
        return len(first)
    return max(len(first), int(len(first) * unpacked / (first.ends[-1] + 1 - first.starts[0])))


def is_value(text: str) -> bool:
    """Whether a cell is a number or says that there is none, and so is no heading."""
    try:
        float(text)
    except ValueError:
        return text.lower() in _NO_NUMBER
    return True


def _whole_lines(path: Path) -> Iterator[bytes]:
    held: list[bytes] = []
    n_held = n_in_line = 0
    for piece in _as_utf8(read_pieces(path), path):
        cut = piece.rfind(b"\n") + 1
        n_held += len(piece)
        n_in_line = len(piece) - cut if cut else n_in_line + len(piece)
        if n_in_line > LONGEST_LINE:
            message = f"a line is longer than the limit of {LONGEST_LINE >> 20} MiB."
            raise InputError(f"{message} Is this the right file?", path)
        if cut and n_held >= CHUNK_BYTES:
            yield b"".join([*held, memoryview(piece)[:cut]])
            held, n_held = [piece[cut:]], n_in_line
        else:
            held.append(piece)
    if n_held:
        yield b"".join(held)


def _as_utf8(pieces: Iterator[bytes], path: Path) -> Iterator[bytes]:
    """Undo what Windows and old Mac programs do to a text that they save."""
    first = next(filter(None, pieces), b"")
    returns_only = b"\n" not in first and first.count(b"\r") > 1
    if returns_only or first.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return map(str.encode, decode_blocks(chain([first], pieces), str(path), None))
    return chain([first.removeprefix(codecs.BOM_UTF8)], pieces)
