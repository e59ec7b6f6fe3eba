import gzip

import numpy as np
import pytest

from mrfgwas.errors import InputError
from mrfgwas.formats.landmarks import ReadOptions, batches, read_landmarks

POINTS = np.array([[[0, 1], [2.5, 3], [4, 5]], [[6, 7], [8, -9.25], [10, 11]]])
TPS = "LM=3\n0 1\n2.5 3\n4 5\nID=a\nLM=3\n6 7\n8 -9.25\n10 11\nID=b\n"
ROWS = "a,0,1,2.5,3,4,5\nb,6,7,8,-9.25,10,11\n"
WIDE = "id,x1,y1,x2,y2,x3,y3\n" + ROWS
LONG = "id,lm,x,y\na,1,0,1\na,2,2.5,3\na,10,4,5\nb,10,10,11\nb,1,6,7\nb,2,8,-9.25\n"
SQUARE = "v 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 0\n"


@pytest.fixture
def read(tmp_path):
    def from_text(name, text, **options):
        (tmp_path / name).write_text(text)
        return contents(tmp_path / name, **options)

    return from_text


def contents(path, **options):
    collection = read_landmarks(path, ReadOptions(**options))
    return [each.name for each in collection.specimens], collection.stacked().transpose(0, 2, 1)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.tps", TPS),
        ("a.txt", TPS),
        ("a.TPS", "\ufeff" + TPS.lower().replace("\n", "\r\n\r\n").replace("=", " = ")),
        ("a.tps", TPS.replace(".", ",").replace(" ", "\t")),
        ("a.tps", TPS.replace("LM=3\n0 1\n", "LM=1\n0 1\nCURVES=1\nPOINTS=2\n")),
        ("a.tps", TPS.replace("0 1\n2.5 3\n4 5", "0 2\n5 6\n8 10\nSCALE=0,5\nCOMMENT=x=1")),
        (
            "a.tps",
            TPS.replace("ID=a", "IMAGE=C:\\x\\a.jpg\nID=0").replace("ID=b", "IMAGE=b.png\nID=1"),
        ),
        ("a.csv", WIDE),
        ("a.csv", WIDE.replace(",", ";").replace(".", ",")),
        ("a.csv", '"","1.X","1.Y","2.X","2.Y","3.X","3.Y"\n' + ROWS),
        ("a.csv", "X,X1.X,X1.Y,X2.X,X2.Y,X3.X,X3.Y\n" + ROWS),
        ("a.csv", "name,nose_x,nose_y,chinX,chinY,x ear,y ear\n" + ROWS),
        ("a.csv", "sex,x1,x2,x3,y1,y2,y3,IID\n1,0,2.5,4,1,3,5,a\n2,6,8,10,7,-9.25,11,b\n"),
        ("a.csv", "y3,x3,y2,x2,y1,x1,id\n5,4,3,2.5,1,0,a\n11,10,-9.25,8,7,6,b\n"),
        ("a.csv", LONG),
        ("a.csv", LONG.replace("id,lm", "skull,spot")),
        ("a.csv", ",skull,x,y\n1,a,0,1\n2,a,2.5,3\n3,a,4,5\n4,b,6,7\n5,b,8,-9.25\n6,b,10,11\n"),
    ],
)
def test_every_spelling_gives_the_same_landmarks(read, name, text):
    names, points = read(name, text)
    assert names == ["a", "b"]
    np.testing.assert_array_equal(points, POINTS)


@pytest.mark.parametrize("text", [WIDE, LONG])
def test_tables_are_the_same_when_read_in_pieces(read, monkeypatch, text):
    monkeypatch.setattr(batches, "_CELLS_AT_ONCE", 5)
    np.testing.assert_array_equal(read("a.csv", text + "# the end\n")[1], POINTS)


def test_unnamed_columns_need_their_dimensions(read):
    for text in ROWS, "id,V1,V2,V3,V4,V5,V6\n" + ROWS:
        np.testing.assert_array_equal(read("a.csv", text, dimensions=2)[1], POINTS)
        with pytest.raises(InputError, match="--dimensions"):
            read("a.csv", text)


def test_plain_traits_are_not_mistaken_for_coordinates(read):
    _, values = read("a.csv", "id,max_x,max_y,c,x,y,f\n" + ROWS, plain_traits=True)
    np.testing.assert_array_equal(values, POINTS.reshape(2, 6, 1))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.tps", TPS + "LM=2\n1 2\n3 4\nID=c\n", "line 11: specimen 'c' has 2 landmarks in 2D, b"),
        ("a.tps", TPS.replace("2.5 3", "NA NA"), "'a' lacks landmark 2"),
        ("a.tps", TPS.replace("2.5 3", "-1 -1"), "'a' lacks landmark 2"),
        ("a.tps", TPS.replace("2.5 3", "9999 9999\nSCALE=0.1"), "'a' lacks landmark 2"),
        ("a.tps", TPS.replace("2.5 3", "2.5 x"), "line 3: specimen 'a' should have 2 numbers"),
        ("a.tps", TPS.replace("LM=", "LM3="), "line 2: specimen 'a' should have 3 numbers"),
        ("a.tps", TPS[:-11], "announces 3 points but lists 2"),
        ("a.tps", TPS.replace("LM=3", "LM=x"), "LM must be a count"),
        ("a.tps", TPS + "SCALE=0\n", "'b' has SCALE=0"),
        ("a.tps", TPS.replace("ID=b", "ID=a"), "'a' appears twice"),
        ("a.tps", "LM=0\nID=a\n", "'a' has no landmarks"),
        ("a.tps", "", "no line starts with LM="),
        (
            "a.csv",
            WIDE.replace("8,-9.25,10", ",,NA"),
            "line 3: specimen 'b' lacks landmark 2 and 1",
        ),
        ("a.csv", WIDE.replace("8,-9.25", "-999,-999"), "'b' lacks landmark 2"),
        ("a.csv", WIDE.replace("-9.25", "far"), "line 3: column 'y2' has 'far'"),
        ("a.csv", WIDE.replace("y3", "size"), "landmark 3 has no column for y"),
        ("a.csv", WIDE.replace("y3", "y2"), "two columns hold y of landmark 2"),
        ("a.csv", WIDE + "c,1,2,1,2,1,2\n", "'c' has all its landmarks at one point"),
        ("a.csv", WIDE + ",1,2,3,4,5,6\n", "line 4: column 'id' has ''"),
        ("a.csv", WIDE + "Total,6,8,10.5,-6.25,14,16\n", "'Total' looks like a summary"),
        ("a.csv", "x1,y1,x2,y2\n1,2,3,4\n", "no specimen IDs"),
        ("a.csv", LONG.replace("b,1,6,7\n", ""), "'b' lacks landmark 1"),
        ("a.csv", LONG + "b,1,6,7\n", "'b' has landmark 1, more than once"),
        ("a.csv", LONG + "c,1,0,0\nc,2,0,1\nc,11,1,1\n", "'c' has landmark 11, which most"),
        ("a.npy", "text", "numpy.save"),
        ("a.obj", SQUARE, "Give the folder"),
    ],
)
def test_faults_are_named(read, name, text, message):
    with pytest.raises(InputError, match=message):
        read(name, text)


def test_minus_one_is_a_coordinate_among_other_negative_ones(read):
    assert read("a.tps", TPS.replace("6 7", "-1 -1"))[1][1, 0].tolist() == [-1, -1]


@pytest.mark.parametrize("ids", ["a\nb\n", "IID\na\nb\n", "f a 0 0 1 -9\nf b 0 0 2 -9\n"])
def test_arrays_take_their_ids_from_a_list(tmp_path, ids):
    np.save(tmp_path / "a.npy", np.asfortranarray(POINTS, dtype=">f4"))
    (tmp_path / "ids").write_text(ids)
    names, points = contents(tmp_path / "a.npy", ids=tmp_path / "ids")
    assert names == ["a", "b"]
    np.testing.assert_array_equal(points, POINTS)


def test_the_ids_of_an_array_may_start_with_a_hash(tmp_path):
    np.save(tmp_path / "a.npy", POINTS)
    (tmp_path / "ids").write_text("# skulls\n#IID\n#6\nb\n")
    assert contents(tmp_path / "a.npy", ids=tmp_path / "ids")[0] == ["#6", "b"]


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (POINTS.reshape(2, 6), "needs --dimensions"),
        (np.ones((2, 3, 5)), r"the shape \(2, 3, 5\)"),
        (POINTS.astype(complex), "holds complex"),
        (POINTS.astype(object), "numpy.save"),
        (np.tile(POINTS, (2, 1, 1)), "expected 4 lines"),
    ],
)
def test_unfit_arrays_are_refused(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    (tmp_path / "ids").write_text("a\nb\n")
    with pytest.raises(InputError, match=message):
        contents(tmp_path / "a.npy", ids=tmp_path / "ids")


def test_meshes_lend_their_names_and_triangles(tmp_path):
    (tmp_path / "a.1.OBJ").write_text(SQUARE + "vn 0 0 1\nvt 0 0\nf 1/1/1 2//1 3 -1 # a quad\n")
    coloured = "# v 9 9 9\r\n" + SQUARE.replace("\n", " 0.5 0.5 0.5\r\n")
    (tmp_path / "b.obj.gz").write_bytes(gzip.compress(coloured.encode()))
    (tmp_path / "._b.obj").write_bytes(b"\0")
    (tmp_path / "b.mtl").write_text("newmtl skin")
    names, points = contents(tmp_path)
    assert names == ["a.1", "b"]
    assert points.tolist() == [[[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]] * 2
    assert read_landmarks(tmp_path, ReadOptions()).triangles.tolist() == [[0, 1, 2], [0, 2, 3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SQUARE + "v 2 2 2\n", "'a' has 5 landmarks in 3D, but most have 4"),
        (SQUARE + "v 2 2\n", "a.obj: a vertex is not three numbers"),
        (SQUARE + "f 1 2 5\n", "a.obj: a face does not name vertices"),
        ("", "a.obj: the mesh has no vertices"),
    ],
)
def test_a_faulty_mesh_is_named(tmp_path, text, message):
    for name, content in {"a": text, "b": SQUARE, "c": SQUARE}.items():
        (tmp_path / f"{name}.obj").write_text(content)
    with pytest.raises(InputError, match=message):
        contents(tmp_path)
