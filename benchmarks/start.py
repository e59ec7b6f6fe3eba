"""What a run costs before it does any work: python -m benchmarks.start [EARLIER_CHECKOUT]

The first run on a CPU compiles the kernels. The smallest run has 100 samples, 50 SNPs and 5 trees,
and can be set beside that of another checkout.
"""

import shutil
import statistics
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks.harness import measure_command, print_table

THIS_CHECKOUT = Path(__file__).parents[1]
REPEATS = 5


def _seconds(checkout: Path, arguments: Sequence[Any], out: Path) -> float:
    shutil.rmtree(out.parent, ignore_errors=True)
    env = {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": str(out.parents[1] / "kernels")}
    command = sys.executable, "-P", "-m", "mrfgwas", *arguments, "--out", out
    return measure_command(command, env).cpu


def rows(folder: Path, checkouts: Sequence[Path]) -> Iterator[list[Any]]:
    tiny, out = folder / "tiny" / "cohort", folder / "out" / "run"
    sizes = "--samples", 100, "--features", 50, "--traits", 4
    smallest = "run", "--bfile", tiny, "--pheno", f"{tiny}.pheno.tsv", "--trees", 5
    for checkout in checkouts:
        first = _seconds(checkout, ["demo"], out)
        _seconds(THIS_CHECKOUT, ["simulate", *sizes], tiny)
        demo, small = (
            statistics.median(_seconds(checkout, arguments, out) for _ in range(REPEATS))
            for arguments in (["demo"], smallest)
        )
        yield [checkout.name, first, demo, first / demo, small]


def main() -> None:
    checkouts = [THIS_CHECKOUT, *(Path(name).resolve() for name in sys.argv[1:])]
    header = ["Checkout", "First demo, CPU s", "Later demos", "Ratio", "Smallest run"]
    with tempfile.TemporaryDirectory() as scratch:
        print_table(header, rows(Path(scratch), checkouts))


if __name__ == "__main__":
    main()
