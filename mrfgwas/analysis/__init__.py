"""One group's statistics, in memory, in steps that can be saved and run apart."""

from mrfgwas.analysis.findings import Findings, analyse, conclude
from mrfgwas.analysis.steps import (
    STEP_SETTINGS,
    Scan,
    Screen,
    Study,
    build_forest,
    forest_on,
    grow,
    null_importance,
    scan,
    screen,
)
from mrfgwas.inference.family import check_permutations
from mrfgwas.inference.permutation import NullImportance

__all__ = [
    "STEP_SETTINGS",
    "Findings",
    "NullImportance",
    "Scan",
    "Screen",
    "Study",
    "analyse",
    "build_forest",
    "check_permutations",
    "conclude",
    "forest_on",
    "grow",
    "null_importance",
    "scan",
    "screen",
]
