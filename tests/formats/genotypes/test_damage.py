"""Files that are cut short or damaged: one message that names the file, and no shorter result."""

import gzip
import struct

import numpy as np
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from mrfgwas.errors import InputError
from mrfgwas.formats.genotypes import lines
from tests.formats.genotypes.support import flags, random_calls, read_all, to_bcf, write_calls

CALLS = random_calls(40, 31)
TARGETS = {
    "a.bed": "bed",
    "a.bim": "bed",
    "a.fam": "bed",
    "a.pgen": "pgen",
    "a.pvar": "pgen",
    "a.pvar.zst": "pgen",
    "a.psam": "pgen",
    "a.vcf": "vcf",
    "a.vcf.gz": "vcf.gz",
    "a.bcf": "bcf",
    "a.bgen": "bgen",
    "a.gen": "gen",
    "a.gen.gz": "gen",
    "a.sample": "bgen",
    "a.hapmap": "hapmap",
}
CHECKSUMMED = ("a.vcf.gz", "a.bcf", "a.gen.gz")


@pytest.fixture(params=TARGETS)
def target(request, tmp_path, tool):
    """The file to damage, its sound content, and the options that read it."""
    path = tmp_path / request.param
    options = write_calls(TARGETS[path.name], tmp_path / "a", CALLS, tool)
    if not path.exists():
        compress = gzip.compress if path.suffix == ".gz" else zstandard.compress
        path.write_bytes(compress(path.with_suffix("").read_bytes()))
        path.with_suffix("").unlink()
        options |= {"gen": path} if "gen" in options else {}
    return path, path.read_bytes(), options


def outcome(path, content, options):
    """The calls, or None after a refusal that names the file."""
    path.write_bytes(content)
    try:
        return read_all(**options).calls
    except InputError as error:
        assert path.name in str(error) and "\n" not in str(error)
        return None


@pytest.mark.parametrize("harm", ["absent", "empty", "half", "noise"])
def test_the_command_exits_with_2_and_the_files_name(cli, tmp_path, target, harm):
    path, content, options = target
    half = content[: len(content) // 2].rstrip()[:-1]
    noise = np.random.default_rng(1).bytes(len(content))
    path.write_bytes({"half": half, "noise": noise}.get(harm, b""))
    if harm == "absent":
        path.unlink()
    result = cli("qc", *flags(options), "--out", tmp_path / "out", code=2)
    assert path.name.removesuffix(".zst") in result.stderr and "Traceback" not in result.stderr
    assert not (tmp_path / "out.bed").exists()


def test_no_cut_gives_a_shorter_result(target):
    path, content, options = target
    cuts = {*range(0, len(content), len(content) // 40), *range(len(content))[-32:], *range(24)}
    for cut in sorted(cuts):
        between_lines = b"\n" in content[max(cut - 1, 0) : cut + 1]
        if between_lines and path.suffix in (".vcf", ".gen", ".hapmap"):
            continue  # what is left is a sound file, and nothing in it can show the cut
        calls = outcome(path, content[:cut], options)
        assert calls is None or np.array_equal(calls, CALLS), cut


@given(place=st.floats(0, 1, exclude_max=True), junk=st.binary(min_size=1, max_size=8))
def test_overwritten_bytes_are_refused_or_leave_every_variant(target, place, junk):
    path, content, options = target
    at = int(place * (len(content) - len(junk)))
    calls = outcome(path, content[:at] + junk + content[at + len(junk) :], options)
    if calls is not None:
        assert calls.shape == CALLS.shape
        assert path.name not in CHECKSUMMED or np.array_equal(calls, CALLS)


@pytest.mark.parametrize("kind", ["vcf.gz", "bcf"])
def test_a_cut_between_bgzip_blocks_is_found(tmp_path, tool, kind):
    path = write_calls(kind, tmp_path / "a", random_calls(400, 200), tool)["vcf"]
    content = path.read_bytes()
    path.write_bytes(content[: content.index(content[:16], len(content) // 2)])
    with pytest.raises(InputError, match="end-of-file marker"):
        read_all(vcf=path)


@given(place=st.floats(0, 1, exclude_max=True), byte=st.integers(0, 255))
def test_damage_that_no_checksum_covers_does_not_crash_the_bcf_reader(tmp_path, tool, place, byte):
    path = tmp_path / "a.bcf"
    if not (tmp_path / "sound").exists():
        to_bcf(tool, write_calls("vcf", tmp_path / "a", CALLS[:, :3])["vcf"])
        (tmp_path / "sound").write_bytes(gzip.decompress(path.read_bytes()))
    content = bytearray((tmp_path / "sound").read_bytes())
    content[int(place * len(content))] = byte
    calls = outcome(path, content, {"vcf": path})
    assert calls is None or len(calls) == len(CALLS)


@pytest.mark.parametrize("count", [0, 39, 41, 2**32 - 1])
def test_a_wrong_count_in_a_bgen_header_is_found(tmp_path, count):
    options = write_calls("bgen", tmp_path / "a", CALLS)
    content = options["bgen"].read_bytes()
    changed = content[:8] + struct.pack("<I", count) + content[12:]
    assert outcome(options["bgen"], changed, options) is None


@pytest.mark.parametrize(
    ("change", "message"), [(-1, "more than the 29"), (1, "fewer than the 31")]
)
def test_a_fam_that_is_one_row_wrong_but_fits_the_length_is_found(tmp_path, change, message):
    calls = np.minimum(random_calls(200, 30, missing=0), random_calls(200, 30, seed=2, missing=0))
    options = write_calls("bed", tmp_path / "a", calls)
    (tmp_path / "a.fam").write_text("".join(f"f s{i} 0 0 0 -9\n" for i in range(30 + change)))
    with pytest.raises(InputError, match=f"{message} samples of a.fam"):
        read_all(**options)


def test_an_endless_line_is_refused_at_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "LONGEST_LINE", 2**21)
    (tmp_path / "a.vcf.gz").write_bytes(gzip.compress(b"0" * 2**23, 1))
    with pytest.raises(InputError, match="longer than the limit of 2 MiB"):
        read_all(vcf=tmp_path / "a.vcf.gz")


@pytest.mark.parametrize("option", ["vcf", "bgen", "gen"])
@pytest.mark.parametrize("kind", ["bed", "vcf", "bgen", "gen"])
def test_a_file_given_to_the_wrong_option_is_refused(tmp_path, option, kind):
    sample = write_calls("gen", tmp_path / "b", CALLS)["sample"]
    write_calls(kind, tmp_path / "a", CALLS)
    path = tmp_path / f"a.{kind}"
    options = {option: path} | ({} if option == "vcf" else {"sample": sample})
    assert (outcome(path, path.read_bytes(), options) is None) == (option != kind)
