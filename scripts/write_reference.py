"""Write the reference pages and configs/*.toml from their declarations: `make docs`."""

import textwrap
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import tomli_w
from jinja2 import Environment

from mrfgwas.cli.options import Option, describe_options
from mrfgwas.results import columns
from mrfgwas.settings import PRESETS, Settings

ROOT = Path(__file__).parents[1]

_OPTIONS_OPENING = """\
# Options

These are the options of `run`, `qc`, `plan` and `submit`. Every other command lists its own under
`--help`. `make docs` writes this page from `mrfgwas/settings.py`.

A flag overrides the config file, which overrides the preset. In a config file the key is the flag
without its dashes, a flag that can be repeated takes a list, and paths are relative to the file.
[configs/default.toml](../configs/default.toml) is one to start from.

```toml
bfile = ["chr{chr}"]
pheno = "faces.tsv"
pheno-name = "PC1-PC50"
indep-pairwise = ["500kb", 5, 0.8]
```

Three flags are not settings, and have no key: `--quiet` shows only warnings and errors, and `run`
takes `--dry-run` and `--dask` (see [cluster.md](cluster.md)).
"""
_DEFAULT_OPENING = """\
# Every option of mrfgwas, at its default. Copy this file, name your inputs, and run:
#     mrfgwas run my-study.toml
# Paths are relative to this file. Flags override it, and it overrides the preset: keep only the
# lines that you change, or --preset will have nothing left to set.
"""
_PAPER_OPENING = """\
# The published method. `preset = "paper"` alone, or --preset paper, sets all of this:
#     mrfgwas run configs/paper.toml --bfile cohort --pheno faces.tsv --out results/faces
# The paper states no tuning values, so those of the forest are customary ones.

preset = "paper"
"""


def reference_files() -> dict[Path, str]:
    options = describe_options()
    defaults = Settings().model_dump(mode="json", exclude={"out", "preset"})
    in_paper = [option for option in options if option.name in PRESETS["paper"]]
    texts = {
        "docs/options.md": [_OPTIONS_OPENING, *_tables(options)],
        "docs/outputs.md": [_outputs(), ""],
        "configs/default.toml": [_DEFAULT_OPENING, *_config(options, defaults)],
        "configs/paper.toml": [_PAPER_OPENING, *_config(in_paper, PRESETS["paper"])],
    }
    return {ROOT / name: "\n".join(lines) for name, lines in texts.items()}


def _outputs() -> str:
    by_meaning: dict[tuple[str, str], list[columns.Column]] = {}
    for table in columns.ALL:
        for column in table.columns if table.name != "selected" else ():
            by_meaning.setdefault((column.name, column.meaning), []).append(column)
    shared = [uses[0] for uses in by_meaning.values() if len(uses) > 1]
    templates = Environment(trim_blocks=True)
    templates.tests["own"] = lambda column: len(by_meaning[column.name, column.meaning]) == 1
    template = templates.from_string(Path(__file__).with_name("outputs.md.j2").read_text("utf-8"))
    kinds = {
        columns.TEXT: "text",
        columns.WHOLE: "whole",
        columns.REAL: "real",
        columns.FLAG: "flag",
    }
    return template.render(tables=columns.ALL, shared=shared, kinds=kinds)


def _tables(options: list[Option]) -> Iterator[str]:
    for stage, of_stage in groupby(options, lambda option: option.stage):
        yield f"## {stage}\n\n| Option | Meaning | Default | `--preset paper` |\n|---|---|---|---|"
        for option in of_stage:
            usage = f"{option.flag} {option.metavar}".strip().replace("|", r"\|")
            yield f"| `{usage}` | {option.text} | {option.default} | {option.paper} |"
        yield ""


def _config(options: list[Option], values: dict[str, object]) -> Iterator[str]:
    for stage, of_stage in groupby(options, lambda option: option.stage):
        yield f"# ---- {stage} ----\n"
        for option in of_stage:
            key, value = option.flag.removeprefix("--"), values.get(option.name)
            yield textwrap.fill(option.text, 100, initial_indent="# ", subsequent_indent="# ")
            if value is None or value == []:
                is_number = option.metavar in ("N", "X", "MIB")
                yield f"# {key} = {option.metavar if is_number else f'{option.metavar!r}'}\n"
            else:
                yield " ".join(tomli_w.dumps({key: value}).split()).replace(", ]", " ]") + "\n"


if __name__ == "__main__":
    for path, text in reference_files().items():
        path.write_text(text, "utf-8")
