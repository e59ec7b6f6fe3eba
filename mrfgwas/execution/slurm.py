"""Batch scripts that run a chain of SLURM jobs, each after the one before has succeeded."""

import logging
import re
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, inf
from pathlib import Path

from mrfgwas.errors import InputError

log = logging.getLogger(__name__)

CHAIN_SCRIPT = "submit.sh"

# The estimate may be half of the truth, and a node may be slow or have to compile the kernels.
_TIME_FACTOR = 3
_SPARE_MINUTES = 10
_PATIENCE_SECONDS = 30

_CHAIN_START = """\
#!/bin/sh
# Submits the jobs in order and prints their IDs. If one is refused, the others are cancelled.
set -eu
cd -- "$(dirname -- "$0")"
# SLURM reads a % anywhere in the path of a log as a pattern.
logs=$(pwd -P | sed 's/%/%%/g')
# When this runs inside another job, the new ones must not inherit its limits.
unset SLURM_MEM_PER_CPU SLURM_MEM_PER_NODE
queued=
trap '[ -z "$queued" ] || scancel $queued' EXIT
"""


@dataclass(frozen=True)
class Job:
    name: str
    command: Sequence[str]
    cpus: int
    memory_mib: int
    seconds: float  # as estimated; the script asks for more
    array_size: int | None = None  # each job of an array gets its index as a last argument


def split_options(given: Sequence[str]) -> list[str]:
    """The words of the user's sbatch options. They are split as by a shell, but never expanded."""
    try:
        words = [word for text in given for word in shlex.split(text)]
    except ValueError:
        raise InputError("--sbatch has a quotation mark that is never closed.") from None
    if words and not words[0].startswith("-"):
        raise InputError(f"--sbatch takes options such as --partition=long, not {words[0]!r}.")
    if any(re.match(r"-a|--(array|wrap)\b", word) for word in words):
        raise InputError(
            "--sbatch applies to every job, so it cannot hold --array or --wrap. Use --tasks, or "
            "edit the scripts that --dry-run writes."
        )
    return words


def chain_scripts(jobs: Sequence[Job], options: Sequence[str]) -> dict[str, str]:
    """Each script by its file name. They belong in one folder, which also gets the jobs' logs."""
    own_memory = any(option.startswith("--mem-per-") for option in options)
    scripts = {f"{job.name}.sh": _job_script(job, own_memory) for job in jobs}
    return scripts | {CHAIN_SCRIPT: _chain_script(jobs, options)}


def list_scripts(folder: Path) -> str:
    """The text of each script, under its name."""
    scripts = sorted(folder.glob("*.sh"))
    return "\n".join(f"# {path.name}\n{path.read_text(errors='replace')}" for path in scripts)


def submit_chain(folder: Path) -> dict[str, str]:
    """Run the folder's chain script. Returns each job's ID by its name."""
    script = folder / CHAIN_SCRIPT
    if shutil.which("sbatch") is None:
        raise InputError("sbatch is not on the PATH. Run this script where SLURM is.", script)
    if "\\" in str(folder.resolve()):
        raise InputError(
            "SLURM cannot write logs to a path with a backslash. Change --out.", folder
        )
    finished = subprocess.run(["/bin/sh", script.absolute()], capture_output=True, text=True)
    if finished.returncode:
        raise InputError(
            f"SLURM refused a job, and none is left queued:\n{finished.stderr.strip()}\n"
            "Change the request with --sbatch, --tasks, --threads or --memory."
        )
    ids = dict(line.split() for line in finished.stdout.splitlines())
    _warn_of_time_limits(ids)
    return ids


def _warn_of_time_limits(ids: dict[str, str]) -> None:
    """By default SLURM accepts a job that is too long for its partition, and never starts it.

    Only SLURM knows what the options, the environment and the site's rules made of the request.
    """
    limits = dict(_ask("sinfo", "--all", "--format=%R %l"))
    for name, job_id in ids.items():
        for partitions, asked in _ask("squeue", "--format=%P %l", f"--jobs={job_id}")[:1]:
            allowed = [limits.get(partition, "") for partition in partitions.split(",")]
            longest = max(allowed, key=_seconds)
            if _seconds(asked) > _seconds(longest):
                log.warning(
                    f"The {name} job asks for a time of {asked}, but partition {partitions} allows "
                    f"{longest}, so it waits for ever unless your QOS lifts that limit. Run "
                    f"`scancel {' '.join(ids.values())}`, and submit with more --tasks or "
                    "--threads, or with --partition or --time in --sbatch"
                )


def _ask(*command: str) -> list[tuple[str, str]]:
    """Two words from each line. Without an answer there is no warning; the jobs are queued."""
    try:
        answer = subprocess.run(
            [*command, "--noheader"], capture_output=True, text=True, timeout=_PATIENCE_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired):
        return []
    return re.findall(r"(?m)^(\S+) (\S+)$", answer.stdout)


def _seconds(time: str) -> float:
    """Of [[days-]hours:]minutes:seconds. Any other word stands for no limit."""
    if match := re.fullmatch(r"(?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)", time):
        days, hours, minutes, seconds = map(int, match.groups("0"))
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds
    return inf


def _job_script(job: Job, own_memory: bool) -> str:
    # No text of the user's goes into a directive: sbatch has quoting rules of its own.
    directives = {
        "job-name": f"mrfgwas-{job.name}",
        "array": job.array_size and f"1-{job.array_size}",
        "ntasks": 1,
        "cpus-per-task": job.cpus,
        "mem": None if own_memory else f"{job.memory_mib}M",  # sbatch refuses both kinds at once
        "time": ceil(_TIME_FACTOR * job.seconds / 60) + _SPARE_MINUTES,
    }
    lines = [f"#SBATCH --{name}={value}" for name, value in directives.items() if value]
    index = ' "$SLURM_ARRAY_TASK_ID"' if job.array_size else ""
    return "\n".join(["#!/bin/sh", *lines, f"exec {shlex.join(job.command)}{index}", ""])


def _chain_script(jobs: Sequence[Job], options: Sequence[str]) -> str:
    # Of two values for one option sbatch takes the later, so the user's can change the log's
    # name but cannot break the chain.
    shared = shlex.join([*options, "--parsable", "--kill-on-invalid-dep=yes"])
    steps = []
    for position, job in enumerate(jobs):
        output = f'--output="$logs/{job.name}-{"%A_%a" if job.array_size else "%j"}.log"'
        after = ' --dependency="afterok:$id"' if position else ""
        steps.append(
            f"\nid=$(sbatch {output} {shared}{after} {job.name}.sh)\n"
            f'id=${{id%%;*}}; queued="$queued $id"; echo "{job.name} $id"\n'
        )
    return f"{_CHAIN_START}{''.join(steps)}\ntrap - EXIT\n"
