"""`simulate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mrfgwas.cli import console
from mrfgwas.cli.options import with_some_options
from mrfgwas.errors import InputError


@with_some_options("out", "seed")
def simulate(
    given: dict[str, Any],
    design: Annotated[
        int,
        typer.Option(min=1, max=2, metavar="1|2", help="1: plain traits. 2: the PCs of 3D faces."),
    ] = 1,
    samples: Annotated[int, typer.Option(min=4, metavar="N", help="Number of samples.")] = 200,
    features: Annotated[int, typer.Option(min=1, metavar="N", help="Number of features.")] = 500,
    traits: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Number of traits.", show_default="10, or 5 PCs"),
    ] = None,
    planted: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Number of true features.", show_default="5, or 4"),
    ] = None,
    continuous: Annotated[
        bool, typer.Option("--continuous", help="Continuous features, in place of genotypes.")
    ] = False,
    shape_model: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Model from 'mrfgwas pca', as the face."),
    ] = None,
) -> None:
    """Simulate a cohort by one of the paper's designs, and list its true features.

    Examples:

    mrfgwas simulate --out sim; mrfgwas run --bfile sim --pheno sim.pheno.tsv --out found

    mrfgwas simulate --design 2 --out sim; mrfgwas pca sim.faces --pcs 5 --out faces
    """
    from dataclasses import replace

    from mrfgwas.formats.config import resolve_settings
    from mrfgwas.simulation.catalogue import COMPARISONS
    from mrfgwas.simulation.cohort import load_face, write_cohort

    if shape_model is not None and design == 1:
        raise InputError("--shape-model is for shapes. Add --design 2.")
    settings = resolve_settings(None, given)
    usual = COMPARISONS[str(design)].design
    chosen = replace(
        usual,
        n_samples=samples,
        n_features=features,
        n_traits=traits or usual.n_traits,
        n_true=planted or usual.n_true,
        genotypes=not continuous,
    )
    face = load_face(shape_model) if design == 2 else None
    console.print_result(write_cohort(settings.out, chosen, settings.seed, face))
