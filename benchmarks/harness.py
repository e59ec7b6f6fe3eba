"""What the benchmarks share: clocks, child processes and tables."""

import os
import subprocess
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mrfgwas.compute.parallel import spans
from mrfgwas.genotypes.matrix import PackedGenotypes


class Cost(NamedTuple):
    cpu: float
    wall: float
    peak_mib: float = float("nan")


def measure(function: Callable[[], Any]) -> Cost:
    cpu, wall = time.process_time(), time.perf_counter()
    function()
    return Cost(time.process_time() - cpu, time.perf_counter() - wall)


def measure_command(command: Sequence[Any], env: dict[str, str] | None = None) -> Cost:
    """Run a program under GNU time, whose peak memory is not mixed with that of this process."""
    finished = subprocess.run(
        ["/usr/bin/time", "-f", "%U %S %e %M", *map(str, command)],
        # An installed package has its bytecode, so a checkout may keep its own.
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": ""} | (env or {}),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )
    if finished.returncode:
        raise RuntimeError(f"{command} failed:\n{finished.stderr}")
    user, system, wall, peak_kib = map(float, finished.stderr.splitlines()[-1].split())
    return Cost(user + system, wall, peak_kib / 1024)


def random_genotypes(n_samples: int, n_variants: int, rng: np.random.Generator) -> PackedGenotypes:
    """Independent SNPs in Hardy-Weinberg equilibrium, with MAF uniform on 0.05 to 0.5."""
    blocks = []
    for rows in spans(n_variants, max(1, 2**22 // n_samples)):
        maf = rng.uniform(0.05, 0.5, (rows.stop - rows.start, 1)).astype(np.float32)
        draws = rng.random((len(maf), n_samples), dtype=np.float32)
        calls = (draws < maf**2).view(np.uint8) + (draws < maf * (2 - maf)).view(np.uint8)
        blocks.append(PackedGenotypes.from_calls(calls))
    return PackedGenotypes.concatenate(blocks)


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, a row as soon as it is measured."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)
    print()


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
