"""The quick tier of `python -m benchmarks.calibration`."""

import numpy as np
import pytest

from benchmarks import calibration
from mrfgwas.analysis import steps, trees
from mrfgwas.compute.seeds import random_stream
from mrfgwas.settings import Settings

# A high alpha needs few permutations, and few cohorts then show a wrong rate.
QUICK = Settings(
    trees=64, prescreen_min=12, partners=4, hubs=2, cv_folds=2, pairs=2, permutations=4, alpha=0.2
)
SHAPE = 120, 800
N_COHORTS = 25
MOST_CALLS = calibration.highest_by_chance(N_COHORTS, QUICK.alpha, confidence=0.995)


def null_datasets(scenario):
    draw = calibration.NULL_SCENARIOS[scenario]
    return (draw(*SHAPE, random_stream(1, scenario, number)) for number in range(N_COHORTS))


@pytest.mark.parametrize("scenario", calibration.NULL_SCENARIOS)
def test_false_calls_stay_within_alpha(scenario, request):
    if scenario == "real LD":
        request.getfixturevalue("data")
    calls = [calibration.false_calls(dataset, QUICK) for dataset in null_datasets(scenario)]
    significant, by_pvim, _, _ = np.sum(calls, axis=0)
    assert significant <= MOST_CALLS
    assert by_pvim <= MOST_CALLS


def test_that_check_fails_if_permutations_skip_the_pre_screen(monkeypatch):
    by_pvim = 0
    for dataset in null_datasets("normal traits"):
        screened = steps.prepare(dataset, QUICK).screen
        with monkeypatch.context() as patch:
            patch.setattr(trees, "screen", lambda *_, kept=screened: kept)
            by_pvim += calibration.false_calls(dataset, QUICK)[1]
    assert by_pvim > MOST_CALLS


def test_strong_snps_do_not_get_others_called():
    streams = (random_stream(1, "strong", number) for number in range(N_COHORTS))
    datasets = (calibration.with_strong_snps(250, SHAPE[1], rng) for rng in streams)
    results = [calibration.calls_beside_strong_snps(*dataset, QUICK) for dataset in datasets]
    *families, false_share, power = np.sum(results, axis=0)
    assert max(families) <= MOST_CALLS
    assert false_share / N_COHORTS <= QUICK.alpha
    assert power / N_COHORTS > 0.5
