"""Import of imputed genotypes beside PLINK 2, and beside the Python library of each format.

python -m benchmarks.imports [--variants N] [--samples N]
"""

import argparse
import struct
import subprocess
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import deflate
import numpy as np

from benchmarks.harness import Cost, measure, measure_command, print_table
from mrfgwas.compute.arrays import Floats
from mrfgwas.formats.genotypes import open_genotypes
from mrfgwas.settings import Settings

DISTINCT_VARIANTS = 500  # their calls repeat down the file, so that writing it takes seconds
KEPT_VARIANTS = 2000
PLINK_FILTER = ["--import-dosage-certainty", "0.9"]

# For each input: its file's suffix, our option, and PLINK's arguments after the file's name.
INPUTS = {
    "VCF, GT:HDS:GP:DS": ("gp.vcf.gz", "vcf", ["dosage=GP-force", *PLINK_FILTER]),
    "VCF, GT:DS": ("ds.vcf.gz", "vcf", ["dosage=DS"]),
    "VCF, GT": ("gt.vcf.gz", "vcf", []),
    "BGEN 1.2, 8 bits": ("bgen", "bgen", ["ref-first", *PLINK_FILTER]),
    "BGEN 1.2, phased, half haploid": ("x.bgen", "bgen", ["ref-first"]),
}
SHORTENED = {"VCF, GT:HDS:GP:DS": 4, "VCF, GT:DS": 2}  # so that each takes about as long


def haplotype_dosages(n_samples: int, rng: np.random.Generator) -> Floats:
    """Like Minimac's: mostly rare variants, with up to a third of the haplotypes in doubt."""
    shape = DISTINCT_VARIANTS, n_samples, 2
    frequency = 0.5 * 10 ** rng.uniform(-2.5, 0, (DISTINCT_VARIANTS, 1, 1))
    in_doubt = rng.random(shape) < rng.uniform(0, 1 / 3, (DISTINCT_VARIANTS, 1, 1))
    return np.abs((rng.random(shape) < frequency) - in_doubt * rng.beta(0.4, 8, shape)).round(3)


def probabilities(first: Floats, second: Floats) -> list[Floats]:
    return [(1 - first) * (1 - second), first + second - 2 * first * second, first * second]


def vcf_cells(dosages: Floats, keys: list[str]) -> bytes:
    def cell(first: float, second: float) -> str:
        fields = {
            "GT": f"{first > 0.5:d}|{second > 0.5:d}",
            "HDS": f"{first:g},{second:g}",
            "GP": ",".join(f"{round(p, 3):g}" for p in probabilities(first, second)),
            "DS": f"{first + second:g}",
        }
        return ":".join(fields[key] for key in keys)

    pairs, which = np.unique(dosages[:, 0] + 1j * dosages[:, 1], return_inverse=True)
    cells = np.array([cell(pair.real, pair.imag) for pair in pairs.tolist()], dtype=object)
    return ("\t".join(cells[which]) + "\n").encode()


def bgzf(text: bytes) -> bytes:
    blocks = []
    for start in range(0, max(len(text), 1), 0xFF00):
        piece = text[start : start + 0xFF00]
        body = deflate.deflate_compress(piece) if piece else b"\x03\0"
        header = b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0" + struct.pack("<H", len(body) + 25)
        blocks.append(header + body + struct.pack("<II", zlib.crc32(piece), len(piece)))
    return b"".join(blocks)


def write_vcf(path: Path, dosages: Floats, n_variants: int, keys: list[str]) -> None:
    numbers = {"GT": "1,Type=String", "HDS": "2,Type=Float", "GP": "G,Type=Float"}
    header = [
        "##fileformat=VCFv4.2\n##contig=<ID=1>",
        *(
            f'##FORMAT=<ID={k},Number={numbers.get(k, "A,Type=Float")},Description="">'
            for k in keys
        ),
        "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t"
        + "\t".join(f"s{sample}" for sample in range(dosages.shape[1])),
    ]
    rows = [bgzf(vcf_cells(row, keys)) for row in dosages]
    with path.open("wb") as file:
        file.write(bgzf("\n".join([*header, ""]).encode()))
        for index in range(n_variants):
            site = f"1\t{100 * index + 1}\trs{index}\tA\tG\t.\t.\t.\t{':'.join(keys)}\t"
            file.write(bgzf(site.encode()) + rows[index % len(rows)])
        file.write(bgzf(b""))


def bgen_block(dosages: Floats, like_x: bool) -> bytes:
    ploidy = np.full(len(dosages), 2, dtype=np.uint8)
    if like_x:
        ploidy[::2] = 1
        values = np.rint(255 * (1 - dosages))[ploidy[:, None] > [0, 1]]
    else:
        totals = np.rint(255 * np.cumsum(probabilities(*dosages.T)[:2], axis=0))
        values = np.diff(totals, axis=0, prepend=0).T
    block = struct.pack("<IHBB", len(dosages), 2, ploidy.min(), 2) + ploidy.tobytes()
    block += bytes([like_x, 8]) + values.astype(np.uint8).tobytes()
    stored = zlib.compress(block)
    return struct.pack("<II", len(stored) + 4, len(block)) + stored


def write_bgen(path: Path, dosages: Floats, n_variants: int, like_x: bool) -> None:
    def text(value: str, width: int = 2) -> bytes:
        return len(value).to_bytes(width, "little") + value.encode()

    n_samples, rows = dosages.shape[1], [bgen_block(row, like_x) for row in dosages]
    names = b"".join(text(f"s{sample}") for sample in range(n_samples))
    with path.open("wb") as file:
        file.write(struct.pack("<4I4s", 28 + len(names), 20, n_variants, n_samples, b"bgen"))
        file.write(struct.pack("<3I", 1 << 31 | 2 << 2 | 1, 8 + len(names), n_samples) + names)
        for index in range(n_variants):
            site = (
                text("") + text(f"rs{index}") + text("1") + struct.pack("<IH", 100 * index + 1, 2)
            )
            file.write(site + text("A", 4) + text("G", 4) + rows[index % len(rows)])


def write_input(name: str, prefix: Path, dosages: Floats, n_variants: int) -> Path:
    path = Path(f"{prefix}.{INPUTS[name][0]}")
    if name.startswith("VCF"):
        write_vcf(path, dosages, n_variants, name.split()[1].split(":"))
    else:
        write_bgen(path, dosages, n_variants, like_x="haploid" in name)
    return path


def run_qc(option: str, path: Path, *more: object) -> Cost:
    command = [sys.executable, "-m", "mrfgwas", "qc", f"--{option}", path, "--no-prune"]
    return measure_command([*command, "--threads", 1, "--out", path.with_name("ours"), *more])


def run_plink(option: str, path: Path, arguments: list[str]) -> Cost:
    filters = ["--maf", 0.01, "--geno", 0.1, "--make-bed", "--out", path.with_name("theirs")]
    return measure_command(["plink2", f"--{option}", path, *arguments, *filters, "--threads", 1])


def read_ours(option: str, path: Path) -> None:
    source = open_genotypes(Settings(**{option: path}))
    for _ in source.blocks(np.arange(len(source.samples))):
        pass


def library_reader(name: str, path: Path) -> tuple[str, Callable[[], object]]:
    """The library only fetches the values: making calls and INFO of them would come on top."""
    from bed_reader import open_bed
    from bgen import BgenReader
    from cyvcf2 import VCF

    if name == "bed":
        return "bed-reader", lambda: open_bed(path, num_threads=1).read(dtype="int8").size
    if name.startswith("BGEN"):
        return "bgen", lambda: sum(variant.probabilities.size for variant in BgenReader(path))
    key = next((key for key in ("GP", "DS") if key in name), None)
    return "cyvcf2", lambda: sum((r.format(key) if key else r.gt_types).size for r in VCF(path))


def compare_commands(folder: Path, dosages: Floats, n_variants: int) -> Iterator[list[object]]:
    for name, (_, option, arguments) in INPUTS.items():
        run_qc(option, write_input(name, folder / "small", dosages, n_variants // 20))  # compiles
        count = n_variants // SHORTENED.get(name, 1)
        path = write_input(name, folder / "large", dosages, count)
        ours, theirs = run_qc(option, path), run_plink(option, path, arguments)
        yield [name, count, ours.cpu, theirs.cpu, ours.cpu / theirs.cpu, ours.wall / theirs.wall]


def compare_libraries(folder: Path, n_calls: int) -> Iterator[list[object]]:
    small = {name: (option, folder / f"small.{end}") for name, (end, option, _) in INPUTS.items()}
    convert = ["plink2", "--vcf", small["VCF, GT"][1], "--make-bed", "--out", folder / "small"]
    subprocess.run(convert, check=True, stdout=subprocess.DEVNULL)
    for name, (option, path) in (small | {"bed": ("bfile", folder / "small.bed")}).items():
        library, read_theirs = library_reader(name, path)
        read_ours(option, path)  # loads the kernels
        ours, theirs = measure(lambda: read_ours(option, path)), measure(read_theirs)  # noqa: B023
        per_call = 1e9 * ours.cpu / n_calls, 1e9 * theirs.cpu / n_calls
        yield [name, library, *per_call, theirs.cpu / ours.cpu]


def compare_memory(folder: Path) -> Iterator[list[object]]:
    wanted = folder / "wanted.txt"
    wanted.write_text("".join(f"rs{index}\n" for index in range(KEPT_VARIANTS)))
    for name in "VCF, GT", "BGEN 1.2, 8 bits":
        end, option, _ = INPUTS[name]
        small, large = (folder / f"{size}.{end}" for size in ("small", "large"))
        few = [run_qc(option, path, "--extract", wanted) for path in (small, large)]
        yield [name, *(cost.peak_mib for cost in (*few, run_qc(option, large)))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variants", type=int, default=100_000)
    parser.add_argument("--samples", type=int, default=2342)
    n_variants, n_samples = vars(parser.parse_args()).values()
    dosages = haplotype_dosages(n_samples, np.random.default_rng(1))
    with tempfile.TemporaryDirectory() as name:
        folder, n_few = Path(name), n_variants // 20
        print(f"From {n_samples:,} samples to a filtered bed file, on one thread\n")
        header = ["Input", "Variants", "mrfgwas, CPU s", "PLINK 2, CPU s", "Ratio", "Wall ratio"]
        print_table(header, compare_commands(folder, dosages, n_variants))
        print(f"Reading alone, {n_few:,} variants\n")
        header = ["Input", "Library", "mrfgwas, ns a call", "Library, ns a call", "Ratio"]
        print_table(header, compare_libraries(folder, n_few * n_samples))
        print(f"Peak memory in MiB; 'few' is --extract of {KEPT_VARIANTS:,} variants\n")
        sizes = [f"{n_few:,} in, few kept", f"{n_variants:,} in, few kept", f"{n_variants:,} in"]
        print_table(["Input", *sizes], compare_memory(folder))


if __name__ == "__main__":
    main()
