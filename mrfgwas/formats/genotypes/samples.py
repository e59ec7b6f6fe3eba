"""The lists of samples: fam, psam, Oxford sample files, and names inside a VCF or BGEN."""

import logging
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from mrfgwas.errors import InputError
from mrfgwas.formats.genotypes.streams import opened
from mrfgwas.formats.text.reading import read_lines

log = logging.getLogger(__name__)

NO_FAMILY = "0"
MALE, FEMALE = 1, 2  # 0 is unknown

_FAM_COLUMNS = ["FID", "IID", "PAT", "MAT", "SEX"]
_FAM_WIDTH = 6
_SEX_CODES = {"1": MALE, "m": MALE, "male": MALE, "2": FEMALE, "f": FEMALE, "female": FEMALE}
_OXFORD_TYPES = set("0DCPB")

Rows = dict[int, list[str]]  # the fields of each line, by its number


def read_fam(path: Path) -> pd.DataFrame:
    """Read a fam file, or a psam, which may name its columns."""
    rows = _read_rows(path)
    line, first = next(iter(rows.items()))
    if first[0].upper() in ("#FID", "#IID") or first[:2] == _FAM_COLUMNS[:2]:
        del rows[line]
        names = [name.upper().removeprefix("#") for name in first]
    else:
        names = _FAM_COLUMNS
    if "IID" not in names or (names is _FAM_COLUMNS and len(first) < len(names)):
        message = "expected the columns FID, IID, father, mother, sex and phenotype, or a header"
        raise InputError(f"{message} with IID. Is this the right file?", path, line)
    return _from_rows(rows, names, len(first), path)


def read_oxford_samples(path: Path) -> pd.DataFrame:
    """Read a sample file: a line of names, a line of column types, then the samples."""
    rows = _read_rows(path)
    names = [name.upper() for name in rows.pop(min(rows))]
    line = min(rows, default=2)
    types = rows.pop(line, [""])
    if types[0] != "0" or not _OXFORD_TYPES.issuperset(types):
        message = "an Oxford sample file has its column types here, such as '0 0 0 D'."
        raise InputError(f"{message} Add that line below the header.", path, line)
    two_ids = names[1:2] in (["ID_2"], ["ID2"], ["IID"])
    ids = ["FID", "IID"] if two_ids else ["IID"]
    return _from_rows(rows, ids + names[len(ids) :], len(names), path)


def from_names(names: Sequence[str], path: Path) -> pd.DataFrame:
    """Samples that have one name each, which is never split."""
    samples = pd.DataFrame({"FID": NO_FAMILY, "IID": pd.array(names, dtype="str"), "SEX": 0})
    return _checked(samples.set_axis(range(1, len(names) + 1)), "samples", path)


def _read_rows(path: Path) -> Rows:
    """Split at white space, unless tabs give whole and even rows: then names may hold spaces."""
    with opened(path):
        lines = {n: text for n, text in enumerate(read_lines(path), 1) if text.strip()}
    lines = {number: text for number, text in lines.items() if not text.startswith("##")}
    if not lines:
        raise _no_samples(path)
    widths = {text.strip().count("\t") + 1 for text in lines.values()}
    by_tab = widths == {len(next(iter(lines.values())).split())} or widths == {_FAM_WIDTH}
    return {
        number: [cell.strip() for cell in text.strip().split("\t")] if by_tab else text.split()
        for number, text in lines.items()
    }


def _no_samples(path: Path) -> InputError:
    return InputError("the file lists no samples. Give one that has genotypes.", path)


def _from_rows(rows: Rows, names: list[str], width: int, path: Path) -> pd.DataFrame:
    for line, row in rows.items():
        if len(row) != width:
            message = f"expected {width} fields but found {len(row)}. Correct the line."
            raise InputError(message, path, line)

    def column(name: str) -> list[str]:
        if name not in names:
            return [NO_FAMILY] * len(rows)
        place = names.index(name)
        return [row[place] for row in rows.values()]

    sex = [_SEX_CODES.get(code.lower(), 0) for code in column("SEX")]
    samples = pd.DataFrame({"FID": column("FID"), "IID": column("IID"), "SEX": sex}, list(rows))
    if "SID" in names:
        _tell_repeats_apart(samples, column("SID"), path)
    return _checked(samples, "lines", path)


def _tell_repeats_apart(samples: pd.DataFrame, sample_ids: list[str], path: Path) -> None:
    """PLINK 2 lets one individual have several samples. Tables join to the first."""
    again = samples.duplicated(["FID", "IID"])
    again &= ~samples.assign(SID=sample_ids).duplicated(["FID", "IID", "SID"])
    if again.any():
        samples["IID"] = samples["IID"].mask(again, samples["IID"] + "_" + sample_ids)
        log.warning(
            "%s has samples that differ only in SID. The first of an individual keeps its IID, and "
            "%d later ones are named IID_SID, such as %r. To analyse one, use that name in the "
            "tables",
            *(path, again.sum(), samples["IID"][again].iloc[0]),
        )


def _checked(samples: pd.DataFrame, unit: str, path: Path) -> pd.DataFrame:
    if samples.empty:
        raise _no_samples(path)
    repeated = samples[samples.duplicated(["FID", "IID"], keep=False)]
    if len(repeated):
        fid, iid = repeated.iloc[0, :2]
        first, second = repeated.index[repeated.FID.eq(fid) & repeated.IID.eq(iid)][:2]
        message = f"{unit} {first} and {second} have the same ID, {label(fid, iid)!r}."
        raise InputError(f"{message} Give each sample its own.", path)
    return samples.reset_index(drop=True)


def label(fid: str, iid: str) -> str:
    return iid if fid == NO_FAMILY else f"{fid} {iid}"
