"""The stored results of a run: its tables and its manifest."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import BaseModel, ValidationError

from mrfgwas.errors import InputError
from mrfgwas.formats.atomic import Destination, with_suffix
from mrfgwas.formats.config import config_text
from mrfgwas.formats.text.reading import read_text
from mrfgwas.formats.text.tsv import read_tsv, write_tsv

RESULTS_VERSION = 1

_TEXT, _WHOLE, _REAL, _FLAG = "str", "Int64", "float64", "bool"

VARIANT_COLUMNS = {
    "CHROM": _TEXT,
    "POS": _WHOLE,
    "ID": _TEXT,
    "A1": _TEXT,
    "A2": _TEXT,
    "A1_FREQ": _REAL,
    "GROUP": _TEXT,
    "RANK": _WHOLE,
    "PVIM": _REAL,
    "PVIM_SE": _REAL,
    "SCREENED": _FLAG,
    "SELECTED": _FLAG,
    "P_CCA": _REAL,
    "GENE": _TEXT,
    "GENE_ID": _TEXT,
    "GENE_DIST": _WHOLE,
    "P_NONADDITIVE": _REAL,
    "P_INTERACTION": _REAL,
    "P_PVIM": _REAL,
    "Q_PVIM": _REAL,
    "P_FWER": _REAL,
    "SIGNIFICANT": _FLAG,
    "LOCUS": _TEXT,
    "REF": _TEXT,
}
INTERACTION_COLUMNS = {
    "ID1": _TEXT,
    "ID2": _TEXT,
    "GENE1": _TEXT,
    "GENE2": _TEXT,
    "GROUP": _TEXT,
    "PVIM1": _REAL,
    "PVIM2": _REAL,
    "PVIM_JOINT": _REAL,
    "PVIM_INTERACTIVE": _REAL,
    "P_INTERACTION": _REAL,
    "P_FWER": _REAL,
    "SIGNIFICANT": _FLAG,
    "RANK": _WHOLE,
    "TREES": _WHOLE,
    "CHROM1": _TEXT,
    "POS1": _WHOLE,
    "CHROM2": _TEXT,
    "POS2": _WHOLE,
}
EFFECT_COLUMNS = {
    "CHROM": _TEXT,
    "POS": _WHOLE,
    "ID": _TEXT,
    "A1": _TEXT,
    "GROUP": _TEXT,
    "RANK": _WHOLE,
    "TRAIT": _TEXT,
    "PVIM": _REAL,
    "BETA": _REAL,
}
_TABLES = {
    "variants": VARIANT_COLUMNS,
    "interactions": INTERACTION_COLUMNS,
    "effects": EFFECT_COLUMNS,
}


class _GroupSummary(BaseModel):
    samples: int
    dropped: dict[str, int]
    variants: int
    screened: int
    selected: int
    significant: int
    cuts: list[int]
    threshold: float | None
    inflation: float | None
    hubs: dict[str, int]
    null_envelope: dict[str, list[float]] | None


class _Manifest(BaseModel):
    """The parts of a manifest that are read back."""

    program: dict[str, str]
    settings: dict[str, Any]
    samples: dict[str, Any]
    traits: list[str]
    covariates: list[str]
    filters: dict[str, float | None]
    groups: dict[str, _GroupSummary]
    warnings: list[str]
    rows: dict[str, int]


@dataclass(frozen=True)
class Results:
    """A run's tables, with the columns of the files of the same names."""

    variants: pd.DataFrame
    interactions: pd.DataFrame
    effects: pd.DataFrame
    manifest: dict[str, Any]

    @property
    def selected(self) -> pd.DataFrame:
        """The variants that are selected or significant."""
        return hits_among(self.variants).reset_index(drop=True)


def hits_among(variants: pd.DataFrame) -> pd.DataFrame:
    return variants[variants["SELECTED"] | variants["SIGNIFICANT"]]


def with_columns(frame: pd.DataFrame, columns: dict[str, str]) -> pd.DataFrame:
    """Put a table into its published column order and types."""
    return frame[list(columns)].astype(columns).reset_index(drop=True)


def write_results(results: Results, destination: Destination) -> None:
    rows = {name: len(getattr(results, name)) for name in _TABLES}
    manifest = results.manifest | {"rows": rows}
    destination("json").write_text(json.dumps(manifest, indent=1, allow_nan=False) + "\n", "utf-8")
    destination("config.toml").write_text(config_text(results.manifest["settings"]), "utf-8")
    for name in (*_TABLES, "selected"):
        write_tsv(getattr(results, name), destination(f"{name}.tsv"))


def read_results(prefix: Path) -> Results:
    _refuse_file_of_run(prefix)
    manifest = _read_manifest(with_suffix(prefix, "json"))
    tables = {
        name: _read_table(with_suffix(prefix, f"{name}.tsv"), columns, manifest["rows"][name])
        for name, columns in _TABLES.items()
    }
    return Results(**tables, manifest=manifest)


def _refuse_file_of_run(prefix: Path) -> None:
    """Tab completion gives `run.` or `run.json` where `run` is meant."""
    name = prefix.name
    while name and not prefix.with_name(f"{name}.json").exists():
        name = name.rpartition(".")[0]
    if name not in ("", prefix.name) and (prefix.exists() or prefix.name == f"{name}."):
        raise InputError(f"give the run's prefix alone: {prefix.with_name(name)}", prefix)


def _read_manifest(path: Path) -> dict[str, Any]:
    if not path.exists():
        raise InputError("no such file. Give the --out prefix of a finished run.", path)
    try:
        manifest = json.loads(read_text(path))
        version = manifest["format_version"]
    except (ValueError, LookupError, TypeError):
        raise InputError("this is not a manifest of mrfgwas, or it is damaged.", path) from None
    if version != RESULTS_VERSION:
        raise InputError(
            f"the results have format version {version}, and this mrfgwas reads "
            f"{RESULTS_VERSION}. Upgrade mrfgwas.",
            path,
        )
    try:
        _Manifest.model_validate(manifest)
    except ValidationError as error:
        place = "/".join(map(str, error.errors()[0]["loc"]))
        raise InputError(f"the manifest is damaged at {place}. Repeat the run.", path) from None
    manifest["settings"].setdefault("rounds", 1)  # a run that names none grew plain trees
    return manifest


def _read_table(path: Path, columns: dict[str, str], n_rows: int) -> pd.DataFrame:
    table = read_tsv(path)
    remedy = "Restore the file, or repeat the run."
    if lacking := [name for name in columns if name not in table]:
        raise InputError(f"the column {lacking[0]} is missing. {remedy}", path)
    if len(table) != n_rows:
        raise InputError(f"found {len(table):,} rows, but the run wrote {n_rows:,}. {remedy}", path)
    for name, kind in columns.items():
        try:
            if kind != _TEXT:
                table[name] = pd.to_numeric(table[name]).astype(kind)
        except (ValueError, TypeError) as error:
            raise InputError(f"column {name} is damaged ({error}). {remedy}", path) from None
    return with_columns(table, columns)
