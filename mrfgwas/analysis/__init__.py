"""One group's statistics, in memory, in steps that can be saved and run apart."""

from mrfgwas.analysis.findings import Findings, analyse, conclude
from mrfgwas.analysis.steps import (
    STEP_SETTINGS,
    Dataset,
    Scan,
    Screen,
    build_forest,
    forest_on,
    grow,
    null_importance,
    scan,
    screen,
)
from mrfgwas.inference.family import check_permutations
from mrfgwas.inference.null_importance import NullImportance

__all__ = [
    "STEP_SETTINGS",
    "Dataset",
    "Findings",
    "NullImportance",
    "Scan",
    "Screen",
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
