import numpy as np
import pytest

from mrfgwas.errors import InputError
from mrfgwas.formats.shape_model import read_shape_models, write_shape_models
from mrfgwas.simulation.faces import procedural_face


@pytest.fixture
def saved(tmp_path):
    write_shape_models(tmp_path / "face.npz", {"a/b": procedural_face()})
    return tmp_path / "face.npz"


def test_a_model_comes_back_whole(saved):
    np.testing.assert_equal(vars(read_shape_models(saved)["a/b"]), vars(procedural_face()))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "format version 2"),
        ({"format": "other"}, "not a shape model"),
        ({"0.variances": np.ones(1)}, "damaged"),
        ({"0.triangles": np.full((1, 3), 10**6)}, "damaged"),
    ],
)
def test_other_archives_are_refused(saved, change, message):
    with np.load(saved) as archive:
        arrays = dict(archive)
    np.savez(saved, **arrays | change)
    with pytest.raises(InputError, match=message):
        read_shape_models(saved)


def test_a_cut_or_absent_file_is_refused(saved):
    saved.write_bytes(saved.read_bytes()[:-100])
    with pytest.raises(InputError, match="damaged"):
        read_shape_models(saved)
    with pytest.raises(InputError, match="cannot read"):
        read_shape_models(saved.with_name("absent"))
