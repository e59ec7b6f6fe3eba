"""The gzipped table of dropped variants, written while they stream past."""

import io
import shutil
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np
import pandas as pd

from mrfgwas.formats.atomic import published
from mrfgwas.formats.tsv import write_tsv

COLUMNS = ["CHROM", "POS", "ID", "GROUP", "REASON", "PROXY"]
EVERY_GROUP = "all"

_GZIP = 16 + zlib.MAX_WBITS  # zlib's own gzip header holds neither a time nor a name


class Section:
    """Rows of one group: a gzip member of its own, so that sections can be joined unread."""

    def __init__(self, group: str, file: IO[bytes]) -> None:
        self.counts: Counter[str] = Counter()
        self._group, self._file = group, file
        self._compressor = zlib.compressobj(zlib.Z_BEST_SPEED, wbits=_GZIP)

    def add(self, variants: pd.DataFrame, reasons: pd.Categorical, proxies: object = None) -> None:
        sites = {name: variants[name] for name in COLUMNS[:3]}
        group = pd.Categorical.from_codes(np.zeros(len(variants), dtype=np.int8), [self._group])
        self._write(pd.DataFrame(sites | {"GROUP": group, "REASON": reasons, "PROXY": proxies}))
        counts = np.bincount(reasons.codes).tolist()
        self.counts += Counter(dict(zip(reasons.categories, counts, strict=False)))

    def _write(self, rows: pd.DataFrame, *, header: bool = False) -> None:
        text = io.StringIO()
        write_tsv(rows, text, header=header)
        self._file.write(self._compressor.compress(text.getvalue().encode()))

    def _move_to(self, table: IO[bytes]) -> None:
        self._file.write(self._compressor.flush())
        self._file.seek(0)
        shutil.copyfileobj(self._file, table)


@contextmanager
def excluded_table(path: Path, groups: list[str]) -> Iterator[list[Section]]:
    """Yield a section for what all groups lose, then one for each. `path` appears on success."""
    with ExitStack() as stack:
        sections = [
            Section(group, stack.enter_context(TemporaryFile(dir=path.parent)))
            for group in [EVERY_GROUP, *groups]
        ]
        sections[0]._write(pd.DataFrame(columns=COLUMNS), header=True)
        yield sections
        with published(path) as temporary, temporary.open("wb") as table:
            for section in sections:
                section._move_to(table)
