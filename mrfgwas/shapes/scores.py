"""From landmarks to the trait table that `run` takes: read, align, reduce, write."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from mrfgwas.cohort.matching import SampleIds
from mrfgwas.cohort.names import find_name, unknown_name
from mrfgwas.cohort.sample_table import SampleTable
from mrfgwas.cohort.values import Values
from mrfgwas.compute.arrays import Floats, Ints
from mrfgwas.errors import InputError, first_few
from mrfgwas.formats.atomic import check_prefix, published_together, with_suffix
from mrfgwas.formats.contigs import natural_key
from mrfgwas.formats.landmarks import Collection, ReadOptions, read_landmarks
from mrfgwas.formats.shape_model import ShapeModel, write_shape_models
from mrfgwas.formats.text.tsv import write_tsv
from mrfgwas.settings import ONE_GROUP, Settings
from mrfgwas.shapes.pca import Components, Decomposition
from mrfgwas.shapes.procrustes import Alignment, align

log = logging.getLogger(__name__)

_FEWEST_SPECIMENS = 3
_FEWEST_LANDMARKS = 3
_MOST_NAMES = 10
_DIGITS = 10
_MODEL = "shape.npz"
_OUTPUTS = ("pcs.tsv", "variance.tsv", "sizes.tsv", "loadings.tsv", _MODEL)


def run_pca(
    path: Path, options: ReadOptions, keep: int | float, settings: Settings
) -> pd.DataFrame:
    """Write the PCs at `settings.out`, and return their variances.

    `keep` is a number of PCs if it is an int, and otherwise a share of the variance.
    """
    inputs = filter(None, [path, options.ids, settings.covar, settings.remove])
    check_prefix(settings.out, _OUTPUTS, inputs)
    collection = _without_removed(read_landmarks(path, options), settings)
    if len(collection.specimens) < _FEWEST_SPECIMENS:
        raise InputError(f"found {len(collection.specimens)} specimens, and PCA needs 3.", path)
    values, ids = collection.stacked(), _ids(collection)
    collection = replace(collection, specimens=[])  # frees the reader's copy of the coordinates
    n_specimens, n_dimensions, n_landmarks = values.shape
    what = "traits" if n_dimensions == 1 else f"landmarks in {n_dimensions}D"
    log.info(f"Read {n_specimens:,} specimens with {n_landmarks:,} {what}")
    id_table = pd.DataFrame({"FID": ids.fid, "IID": ids.iid}).dropna(axis=1, how="all")
    group_table, groups = _groups(ids, path, settings)

    tables = {}
    if not options.plain_traits:
        if n_landmarks < _FEWEST_LANDMARKS:
            raise InputError(f"a shape needs 3 landmarks, and these have {n_landmarks}.", path)
        tables["sizes.tsv"] = id_table.join(_sizes(align(values), ids))
    pcs = _components(values.reshape(n_specimens, -1), groups, keep)
    scores = [pd.DataFrame(pcs[g].scores, rows, _names(pcs[g])) for g, rows in groups.items()]
    tables["pcs.tsv"] = id_table.join(group_table).join(pd.concat(scores), how="inner")
    tables["variance.tsv"] = pd.concat([_variances(name, found) for name, found in pcs.items()])
    models = {}
    if n_dimensions == 1:
        tables["loadings.tsv"] = pd.concat([_loadings(g, pcs[g], collection) for g in pcs])
    else:
        models = {g: _shape_model(pcs[g], n_dimensions, collection.triangles) for g in pcs}
    _write(settings.out, tables, models)
    return tables["variance.tsv"]


def _write(prefix: Path, tables: dict[str, pd.DataFrame], models: dict[str, ShapeModel]) -> None:
    with published_together(prefix) as destination:
        for suffix, table in tables.items():
            write_tsv(table, destination(suffix), digits=_DIGITS)
        if models:
            write_shape_models(destination(_MODEL), models)
    for suffix in _OUTPUTS:
        if suffix not in tables and not (models and suffix == _MODEL):
            with_suffix(prefix, suffix).unlink(missing_ok=True)  # it would not fit these scores
    log.info("Wrote %s, which 'mrfgwas run' takes as --pheno", with_suffix(prefix, "pcs.tsv"))


def _ids(collection: Collection) -> SampleIds:
    families = [each.family for each in collection.specimens if each.family is not None]
    return SampleIds(families or None, [each.name for each in collection.specimens], "landmarks")


def _without_removed(collection: Collection, settings: Settings) -> Collection:
    if settings.remove is None or not collection.specimens:
        return collection
    listed = SampleTable(settings.remove, _ids(collection), settings.encoding).join(
        [], is_list=True
    )
    if listed.strangers:
        log.warning("--remove lists unknown specimens, such as %s", listed.strangers.examples())
    kept = np.flatnonzero(~listed.present)
    return replace(collection, specimens=[collection.specimens[row] for row in kept])


def _groups(ids: SampleIds, path: Path, settings: Settings) -> tuple[pd.DataFrame, dict[str, Ints]]:
    """The group column, if there is one, and each group's rows."""
    if settings.group is None:
        return pd.DataFrame(), {ONE_GROUP: np.arange(len(ids))}
    table = SampleTable(settings.covar or path, ids, settings.encoding)
    name = find_name(settings.group, table.names)
    if name is None:
        raise unknown_name(settings.group, table.names, "--group", table.source)
    labels = Values(table.join([name]), settings).categories(name, declared=False)
    sizes = labels.value_counts()
    usable = sorted(sizes.index[sizes >= _FEWEST_SPECIMENS], key=natural_key)
    if not usable:
        raise InputError(f"no {name!r} has 3 specimens. Group by a category.", table.source)
    if len(lost := np.flatnonzero(~labels.isin(usable))):
        log.warning("Left out for having no %s, or a too rare one: %s", name, _listed(ids, lost))
    return labels.to_frame(name), {label: np.flatnonzero(labels == label) for label in usable}


def _sizes(alignment: Alignment, ids: SampleIds) -> pd.DataFrame:
    farthest = np.argsort(-alignment.distances, kind="stable")
    outliers, mirrored = alignment.outliers, alignment.mirrored
    for flags, problem in (mirrored, "mirror images"), (outliers & ~mirrored, "outlying shapes"):
        if flags.any():
            names = _listed(ids, farthest[flags[farthest]])
            log.warning("These look like %s: %s. Check them, or use --remove", problem, names)
    return pd.DataFrame(
        {"CENTROID_SIZE": alignment.sizes, "DISTANCE": alignment.distances, "OUTLIER": outliers}
    )


def _components(
    values: Floats, groups: dict[str, Ints], keep: int | float
) -> dict[str, Components]:
    """Every group gets the same number of PCs, so that they can share one table."""
    parts = {
        name: Decomposition(values if len(rows) == len(values) else values[rows])
        for name, rows in groups.items()
    }
    wanted = (
        keep if isinstance(keep, int) else max(p.count_explaining(keep) for p in parts.values())
    )
    found = {name: part.leading(wanted) for name, part in parts.items()}
    count, poorest = min((len(pcs.variances), name) for name, pcs in found.items())
    where = "" if poorest == ONE_GROUP else f" in group {poorest!r}"
    if not count:
        raise InputError(f"the specimens{where} are all alike, so there are no PCs.")
    if count < wanted:
        log.warning("Keeping %d PCs, not %d: there are no more%s", count, wanted, where)
    return {name: pcs.first(count) for name, pcs in found.items()}


def _names(pcs: Components) -> list[str]:
    return [f"PC{number}" for number in range(1, len(pcs.variances) + 1)]


def _variances(group: str, pcs: Components) -> pd.DataFrame:
    shares = pcs.variances / pcs.total_variance
    table = pd.DataFrame({"GROUP": group, "PC": _names(pcs), "VARIANCE": pcs.variances})
    return table.assign(SHARE=shares, CUMULATIVE=np.cumsum(shares))


def _loadings(group: str, pcs: Components, collection: Collection) -> pd.DataFrame:
    traits = collection.labels or range(1, len(pcs.mean) + 1)
    table = pd.DataFrame({"GROUP": group, "TRAIT": traits, "MEAN": pcs.mean})
    return table.join(pd.DataFrame(pcs.loadings.T, columns=_names(pcs)))


def _shape_model(pcs: Components, n_dimensions: int, triangles: Ints) -> ShapeModel:
    mean = pcs.mean.reshape(n_dimensions, -1).T
    loadings = pcs.loadings.reshape(len(pcs.loadings), n_dimensions, -1).transpose(0, 2, 1)
    return ShapeModel(mean, loadings, tuple(_names(pcs)), pcs.variances, triangles)


def _listed(ids: SampleIds, rows: Ints) -> str:
    return first_few([ids.shown(row) for row in rows], _MOST_NAMES)
