"""Landmarks from TPS files, tables, NumPy arrays and folders of meshes."""

from pathlib import Path

from mrfgwas.errors import InputError
from mrfgwas.formats.landmarks.npy import read_npy
from mrfgwas.formats.landmarks.obj import read_obj_folder
from mrfgwas.formats.landmarks.specimens import Collection, ReadOptions
from mrfgwas.formats.landmarks.tables import read_landmark_table
from mrfgwas.formats.landmarks.tps import is_tps, read_tps

__all__ = ["Collection", "ReadOptions", "read_landmarks"]


def read_landmarks(path: Path, options: ReadOptions) -> Collection:
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return read_npy(path, options)
    if options.ids:
        raise InputError("--ids is for .npy arrays; this input names its specimens.", path)
    if path.is_dir():
        return read_obj_folder(path, options.encoding)
    if suffix == ".obj":
        raise InputError("this is one mesh. Give the folder that holds all of them.", path)
    if is_tps(path):
        return read_tps(path, options.encoding)
    return read_landmark_table(path, options)
