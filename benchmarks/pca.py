"""`mrfgwas pca` at the paper's size, against scikit-learn's randomised PCA of the same matrix.

python -m benchmarks.pca [--text]

Both run on one thread, in a process of their own. Ours is timed whole, from start-up to the last
file, alignment included. Of scikit-learn only the fit is timed. --text adds the text formats.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

from benchmarks.harness import measure_command, print_table
from mrfgwas.formats.landmarks.obj import write_obj_folder
from mrfgwas.formats.landmarks.tps import write_tps

SPECIMENS, LANDMARKS, PCS = 2342, 7160, 50
PEER = f"""
import sys, time, numpy
from sklearn.decomposition import PCA
from threadpoolctl import threadpool_limits
values = numpy.load(sys.argv[1]).reshape({SPECIMENS}, -1)
with threadpool_limits(1):
    cpu, wall = time.process_time(), time.perf_counter()
    PCA({PCS}, svd_solver="randomized", random_state=1).fit_transform(values)
print(time.process_time() - cpu, time.perf_counter() - wall)
"""


def random_shapes() -> np.ndarray:
    """Clouds that vary in 150 ways of falling variance, each in a pose of its own."""
    rng = np.random.default_rng(1)
    scores = rng.normal(size=(SPECIMENS, 150)) * 0.03 / np.arange(1, 151) ** 0.75
    shapes = (scores @ rng.normal(size=(150, LANDMARKS * 3))).reshape(SPECIMENS, LANDMARKS, 3)
    shapes += rng.normal(size=(LANDMARKS, 3))
    return 50 * shapes @ Rotation.random(SPECIMENS, rng).as_matrix()


def text_files(folder: Path, shapes: np.ndarray) -> Iterator[tuple[str, Path]]:
    names = [f"s{number}" for number in range(SPECIMENS)]
    triangles = np.arange(2 * LANDMARKS * 3).reshape(-1, 3) % LANDMARKS
    write_obj_folder(folder / "meshes", names, iter(shapes), triangles)
    yield "OBJ folder", folder / "meshes"
    write_tps(folder / "shapes.tps", names, iter(shapes))
    yield "TPS", folder / "shapes.tps"
    header = ",".join(["ID", *(f"{axis}{k}" for k in range(LANDMARKS) for axis in "xyz")])
    rows = np.column_stack([np.arange(SPECIMENS), shapes.reshape(SPECIMENS, -1)])
    np.savetxt(folder / "wide.csv", rows, "%.7g", ",", header=header, comments="")
    yield "wide CSV", folder / "wide.csv"
    with (folder / "long.csv").open("w") as file:
        file.write("ID,landmark,x,y,z\n")
        layout = "".join(f"NAME,{k},%.7g,%.7g,%.7g\n" for k in range(LANDMARKS))
        for name, points in zip(names, shapes, strict=True):
            file.write(layout.replace("NAME", name) % tuple(points.ravel().tolist()))
    yield "long CSV", folder / "long.csv"


def rows(folder: Path, with_text: bool) -> Iterator[list]:
    shapes = random_shapes()
    np.save(folder / "shapes.npy", shapes)
    peer = subprocess.check_output([sys.executable, "-c", PEER, folder / "shapes.npy"])
    peer_cpu, peer_wall = map(float, peer.split())
    yield ["scikit-learn, fit only", peer_cpu, peer_wall, 1.0, "", ""]

    def ours(name: str, path: Path) -> list:
        options = ["--pcs", PCS, "--threads", 1, "--out", folder / "out"]
        cost = measure_command([sys.executable, "-m", "mrfgwas", "pca", path, *options])
        share = pd.read_csv(folder / "out.variance.tsv", sep="\t")["CUMULATIVE"].iloc[-1]
        ratio = cost.cpu / peer_cpu
        return [f"mrfgwas pca, {name}", cost.cpu, cost.wall, ratio, cost.peak_mib, f"{share:.6f}"]

    yield ours(".npy", folder / "shapes.npy")
    if with_text:
        yield from (ours(name, path) for name, path in text_files(folder, shapes))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--text", action="store_true", help="also OBJ, TPS and CSV (slow)")
    header = ["Program", "CPU s", "Wall s", "CPU ratio", "Peak MiB", f"Share in {PCS} PCs"]
    with tempfile.TemporaryDirectory() as folder:
        print_table(header, rows(Path(folder), parser.parse_args().text))


if __name__ == "__main__":
    main()
