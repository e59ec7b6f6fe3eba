"""The estimates of `--dry-run` beside real runs on two threads, and the example of docs/cluster.md.

python -m benchmarks.estimates [NAME ...]

Each cell has the measured figure, then the estimate divided by it. CPU time is set against the
estimate for one thread.
"""

import sys
import tempfile
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks.harness import print_table
from benchmarks.study import GROUP_SIZES, N_VARIANTS, run, write_cohort
from mrfgwas.analysis.costs import format_duration
from mrfgwas.execution.budget import MIB
from mrfgwas.execution.estimate import Workload, estimate
from mrfgwas.formats.config import resolve_settings
from mrfgwas.pipeline.inputs import check_inputs
from mrfgwas.settings import Settings

CASES = {
    "permuted": ((1000,), 20_000, "--permutations 19"),
    "wide": ((1000,), 200_000, ""),
    "unscreened": ((1000,), 200_000, "--prescreen none --trees 20"),
    "tall": ((10_000,), 20_000, "--pheno-name PC1-PC5"),
    "biobank": ((50_000,), 10_000, "--trees 20 --permutations 1 --alpha 0.5"),
    "study": (GROUP_SIZES, N_VARIANTS, "--group sex"),
    "paper": (GROUP_SIZES, N_VARIANTS, "--group sex --preset paper"),
}
EXAMPLE = Workload((50_000,), 100, 0, 10**6, 10**6, 50_000, file_bytes=50_000 * 10**6 // 4)
EXAMPLE_THREADS = 8


def measured_rows(folder: Path, names: Sequence[str]) -> Iterator[list[Any]]:
    @cache
    def cohort(sizes: Sequence[int], n_variants: int) -> Any:
        return write_cohort(folder / f"cohort{sum(sizes)}x{n_variants}", sizes, n_variants)

    for flags in ([], ["--preset", "paper"]):  # compile the kernels
        run(cohort((1000,), 2000), folder / "small", [*flags, "--trees", "10"])
    for name in names:
        sizes, n_variants, options = CASES[name]
        cost = run(cohort(sizes, n_variants), folder / name, options.split())
        inputs = check_inputs(resolve_settings(folder / f"{name}.config.toml", {}))
        one, two = inputs.estimate(1), inputs.estimate(2)
        written = [*folder.glob(f"{name}.*"), *folder.glob(f"{name}.work/*")]
        disk_mib = sum(path.stat().st_size for path in written) / MIB
        guesses = one.seconds, two.seconds, two.memory_mib, two.disk_mib
        pairs = zip((*cost, disk_mib), guesses, strict=True)
        cells = [f"{real:,.0f} ({guess / real:.2f})" for real, guess in pairs]
        yield [" + ".join(f"{n:,}" for n in sizes), n_variants, options and f"`{options}`", *cells]


def example_rows() -> Iterator[list[Any]]:
    settings = Settings(bfile=(Path("cohort"),), permutations=1000)
    cost = estimate(EXAMPLE, settings, EXAMPLE_THREADS)
    for part, seconds, memory_mib in [
        ("`plan`", cost.prepare_seconds, cost.memory_mib),
        ("The longest task", cost.longest_task_seconds, cost.task_memory_mib),
        ("All tasks", cost.task_seconds, cost.task_memory_mib),
        ("`merge`", cost.merge_seconds, cost.memory_mib),
    ]:
        core_hours = seconds * EXAMPLE_THREADS / 3600
        yield [part, format_duration(seconds), core_hours, memory_mib / 1024]


def main() -> None:
    header = ["Samples", "Variants", "Options", "CPU s", "Wall s", "Peak MiB", "Disk MiB"]
    with tempfile.TemporaryDirectory() as scratch:
        print_table(header, measured_rows(Path(scratch), sys.argv[1:] or list(CASES)))
    print_table(["Part", f"On {EXAMPLE_THREADS} cores", "Core hours", "GiB"], example_rows())


if __name__ == "__main__":
    main()
