"""Independent random streams, named by what they are for."""

import hashlib

import numpy as np


def derive_seed(seed: int, *labels: str | int) -> int:
    """Mix a seed with labels, such as a stage and a tree number, into a new 63-bit seed.

    A stream then depends on its name alone, never on the thread or the order in which it ran.
    """
    name = "\0".join(str(part) for part in (seed, *labels))
    digest = hashlib.blake2b(name.encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def random_stream(seed: int, *labels: str | int) -> np.random.Generator:
    return np.random.default_rng(derive_seed(seed, *labels))
