import numpy as np
import pytest

from mrfgwas.cohort.codes import codes_apart


@pytest.mark.parametrize(
    ("real", "codes"),
    [
        (range(8, 19), [-1, -3]),
        (range(9), [-1, -3]),
        (range(9), [-1]),
        ([0, 1], [-1, -3]),
        ([0, 1], [9]),
        (range(18, 86), [99]),
        (range(150, 199), [-7, 888, 999]),
        (np.linspace(17, 31, 50), [0]),
        (np.linspace(0.1, 40, 50), [-1]),
        (np.linspace(-3.1, 3.1, 50), [99.9, 9999]),
    ],
)
def test_codes_are_found(real, codes):
    assert set(codes_apart(np.repeat([*real, *codes, np.nan], 5))) == set(codes)


@pytest.mark.parametrize(
    "real",
    [
        [-1, 1],
        [-1, 0, 1],
        range(-3, 4),
        range(10),
        range(60, 100),
        [0, 50, 100],
        [7, 8],
        [],
        [*np.arange(1.05, 8.4, 0.1), 9],
    ],
)
def test_scales_are_not_codes(real):
    assert codes_apart(np.repeat(real, 20).astype(float)) == []


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.normal(10, 4, 300).round(),
        lambda rng: rng.normal(size=300).round(1),
        lambda rng: rng.poisson(2, 300),
        lambda rng: rng.lognormal(2, 1, 300).round(),
        lambda rng: rng.lognormal(size=300) * (rng.random(300) < 0.3),
    ],
)
def test_ordinary_columns_seldom_look_coded(draw):
    rng = np.random.default_rng(0)
    assert np.mean([bool(codes_apart(draw(rng).astype(float))) for _ in range(300)]) < 0.03
