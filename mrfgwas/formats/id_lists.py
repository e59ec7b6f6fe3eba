"""Lists of variant IDs."""

from pathlib import Path

from mrfgwas.formats.text import read_lines


def read_variant_ids(path: Path, encoding: str | None = None) -> set[str]:
    return {word for line in read_lines(path, encoding) for word in line.split()}
