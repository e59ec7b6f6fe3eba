"""How estimates are used. `python -m benchmarks.estimates` measures how near they come."""

import re
from dataclasses import replace

import pytest

from mrfgwas.analysis.costs import format_duration
from mrfgwas.errors import InputError
from mrfgwas.execution.budget import Budget
from mrfgwas.execution.estimate import Workload, check_workload, estimate
from mrfgwas.pipeline.resources import watch_memory
from mrfgwas.settings import Settings

SETTINGS = Settings(bfile="cohort")
IMPUTED = Workload((890, 1452), 50, 0, 9_500_000, 9_500_000, 2342, 5_600_000_000)


def needed_mib(n_kept):
    return estimate(replace(IMPUTED, n_kept=n_kept), SETTINGS, 2).memory_mib


def watch_with(memory_mib):
    return watch_memory(IMPUTED, SETTINGS, Budget(2, "--threads", memory_mib, "cgroup"))


def figure_in(refusal):
    return int(re.search(r"--memory (\d+)", str(refusal.value))[1])


def test_variants_that_qc_drops_are_no_reason_to_refuse():
    assert needed_mib(IMPUTED.n_read) > 4096
    watch_with(4096)(IMPUTED.n_read, 453_273)


def test_qc_stops_once_too_many_stay_and_projects_the_whole_need():
    watch = watch_with(needed_mib(500_000))
    watch(1_000_000, 500_000)
    with pytest.raises(InputError, match=r"has [\d,]+ MiB \(cgroup\)") as refusal:
        watch(1_200_000, 600_000)
    assert figure_in(refusal) == needed_mib(IMPUTED.n_read // 2)


def test_a_job_too_small_for_any_variant_is_refused_at_once():
    with pytest.raises(InputError) as refusal:
        watch_with(100)
    watch_with(figure_in(refusal))(IMPUTED.n_read, IMPUTED.n_read)


@pytest.mark.parametrize(
    "change",
    [{"trees": 2000}, {"permutations": 1}, {"pcs": 4}, {"prescreen": "none"}, {"mind": 0.1}],
)
def test_more_work_takes_longer(change):
    more = SETTINGS.model_copy(update=change)
    assert estimate(IMPUTED, more, 2).seconds > estimate(IMPUTED, SETTINGS, 2).seconds


def test_tasks_that_are_not_listed_count_in_full():
    few, many = (Settings(bfile="cohort", permutations=n) for n in (10, 10**6 + 10))
    none, few, many = (estimate(IMPUTED, settings, 2) for settings in (SETTINGS, few, many))
    assert many.n_tasks - few.n_tasks == 2 * 10**6
    each = (few.task_seconds - none.task_seconds) / 10
    assert many.task_seconds - few.task_seconds == pytest.approx(10**6 * each)


def test_a_large_cohort_is_told_to_use_fewer_variants():
    with pytest.raises(InputError, match="use fewer variants") as refusal:
        check_workload(IMPUTED, SETTINGS, Budget(2, "--threads", 4096, "cgroup"))
    assert "--trees" not in str(refusal.value)


@pytest.mark.parametrize("command", ["run", "plan"])
def test_a_dry_run_warns_of_too_little_memory_and_writes_nothing(cli, config, tmp_path, command):
    result = cli(command, config, "--out", tmp_path / "run", "--dry-run", "--memory", 50)
    figures = dict(line.split("\t") for line in result.stdout.splitlines())
    assert (figures["samples"], figures["groups"], figures["variants"]) == ("199", "2", "300")
    assert "more than the 50 MiB" in result.stderr
    assert not list(tmp_path.iterdir())


def test_durations_are_rounded_for_people():
    shown = [format_duration(seconds) for seconds in (0.1, 119, 150, 7200, 10**6)]
    assert shown == ["2 seconds", "119 seconds", "2 minutes", "2 hours", "12 days"]
