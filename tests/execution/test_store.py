import mmap
import os
from dataclasses import dataclass, make_dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from mrfgwas.execution import store as store_module
from mrfgwas.execution.store import Store, fingerprint, make_key
from mrfgwas.settings import Settings


class Span(NamedTuple):
    trees: range
    label: str


@dataclass(frozen=True)
class Part:
    values: np.ndarray


@dataclass(frozen=True)
class Whole:
    parts: dict[str, list[Part | None]]
    span: Span
    settings: Settings
    notes: dict


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path / "run.work")


def test_nested_records_come_back_as_they_were(store):
    settings = Settings(preset="paper", bfile=["a b/é"], trees=7, indep_pairwise="500kb 1 0.5")
    notes = {1: (True, None, 2**70), "x": [float("inf"), 0.1, ["array", 0]], "path": Path("a")}
    saved = Whole({"f": [Part(np.arange(3)), None]}, Span(range(2, 9), "\udcff"), settings, notes)
    store.save("key", saved)
    loaded = store.load("key", Whole)
    assert (loaded.span, loaded.settings, loaded.notes) == (saved.span, settings, notes)
    assert loaded.parts["f"][0].values.tolist() == [0, 1, 2]
    assert loaded.parts["f"][1] is None


@pytest.mark.parametrize(
    "array",
    [
        np.arange(6, dtype=np.float32).reshape(2, 3),
        np.arange(6.0).reshape(2, 3).T,
        np.arange(10)[::3],
        np.array([True, False]),
        np.array(np.nan),
        np.empty((0, 4), np.uint8),
        np.array([["a", "0012"]]),
        np.array(["NA", None], dtype=object),
    ],
)
def test_arrays_keep_their_values_type_and_order(store, array):
    store.save("key", Part(array))
    loaded = store.load("key", Part).values
    np.testing.assert_array_equal(loaded, array, strict=True)
    assert np.isfortran(loaded) == np.isfortran(array)


@pytest.mark.parametrize("rows", [[0, 1, 2], [2, 0], []])
def test_frames_keep_their_text_types_and_index(store, rows):
    frame = pd.DataFrame(
        {
            "ID": ["0012", "NA", "é\t\0"],
            "GENE": pd.array(["A", None, ""], dtype="string"),
            "REF": pd.Series(["A", None, "C"], dtype=object),
            "CHROM": pd.Categorical(["2", "X", None], ["X", "2"]),
            "POS": [1, 2**40, -1],
            "DISTANCE": pd.array([0, None, 5], dtype="Int64"),
            "FREQ": [0.1, np.nan, 1e-300],
            "FORCED": [True, False, True],
        }
    ).iloc[rows]
    store.save("key", frame)
    pd.testing.assert_frame_equal(store.load("key", pd.DataFrame), frame)


def test_large_arrays_are_mapped_and_writing_to_them_spares_the_file(store):
    store.save("key", Part(np.ones(2**21, np.uint8)))
    values = store.load("key", Part).values
    assert isinstance(values.base, mmap.mmap)
    assert values.ctypes.data % 64 == 0
    values[:] = 0
    assert store.load("key", Part).values.all()


def test_any_changed_byte_or_cut_is_noticed(store):
    store.save("key", Part(np.arange(4)))
    path = store.path("key")
    intact = path.read_bytes()
    flipped = [intact[:i] + bytes([byte ^ 1]) + intact[i + 1 :] for i, byte in enumerate(intact)]
    for damaged in [*flipped, *(intact[:i] for i in range(len(intact))), intact + b"\0"]:
        path.write_bytes(damaged)
        assert not store.has("key")
        assert store.load("key", Part) is None
    path.write_bytes(intact)
    assert store.has("key")


def test_absent_renamed_and_foreign_checkpoints_are_not_loaded(store, monkeypatch):
    assert store.load("key", Part) is None
    assert not store.folder.exists()
    store.save("key", Part(np.arange(4)))
    assert store.load("key", Whole) is None
    assert store.load("key", make_dataclass("Part", [("values", list), ("more", int, 0)])) is None
    os.link(store.path("key"), store.path("other"))
    assert not store.has("other")
    monkeypatch.setattr(store_module, "__version__", "99")
    assert not store.has("key")


def test_a_value_that_would_need_a_pickle_is_refused(store):
    with pytest.raises(TypeError, match="cannot store a function"):
        store.save("key", [lambda: 0])
    assert list(store.folder.iterdir()) == []


def test_keys_differ_with_every_part_and_the_version(monkeypatch):
    parts = [1, 1.5, "1", None, (1, 2), range(2), np.arange(2), np.arange(2.0), {"a": 1}]
    keys = [make_key("trees", part) for part in parts]
    assert keys == [make_key("trees", part) for part in parts]
    monkeypatch.setattr(store_module, "__version__", "99")
    assert len({*keys, make_key("trees", 1)}) == len(parts) + 1


def test_a_fingerprint_follows_the_content_alone(tmp_path):
    for name, text in {"a": "same", "b": "same", "c": "sane"}.items():
        (tmp_path / name).write_text(text)
    assert fingerprint(tmp_path / "a") == fingerprint(tmp_path / "b") != fingerprint(tmp_path / "c")


def test_tidying_clears_litter_and_spares_a_task_that_is_saving(store, monkeypatch):
    store.save("old", [0])
    (store.folder / ".calls.checkpoint.0123456789ab.partial").write_text("left by a kill")
    finish = store_module._Writer.finish

    def finish_as_a_run_starts(*arguments):
        monkeypatch.undo()
        store.tidy()
        finish(*arguments)

    monkeypatch.setattr(store_module._Writer, "finish", finish_as_a_run_starts)
    store.save("new", [1])
    assert store.load("new", list[int]) == [1]
    assert {path.stem for path in store.folder.iterdir()} == {"old", "new"}
