"""The pipeline as a Python function."""

import warnings
from os import PathLike
from pathlib import Path
from typing import Any

from mrfgwas.formats.config import resolve_settings, spare_config
from mrfgwas.pipeline import stages
from mrfgwas.pipeline.journal import Journal
from mrfgwas.results.stored import Results

__all__ = ["Results", "run"]


def run(config: str | PathLike[str] | None = None, /, **options: Any) -> Results:
    """Do what `mrfgwas run` does, files included, and return its tables as DataFrames.

    Args:
        config: A TOML file of settings, which `options` override.
        options: The command's flags with underscores, as in `pheno_name="PC1-PC50"`. A flag that
            can be repeated takes a list. None stands for a flag that is not given.

    Raises:
        InputError: An input or a setting is wrong. The message gives the cause and the remedy.
    """
    given = {
        name: str(value) if isinstance(value, Path) else value
        for name, value in options.items()
        if value is not None
    }
    path, journal = None if config is None else Path(config), Journal()
    with journal.listening():
        settings = resolve_settings(path, given)
        spare_config(path, settings)
        results = stages.run(settings)
    for warning in journal.warnings:
        warnings.warn(warning, stacklevel=2)
    return results
