import subprocess

import numpy as np
import pytest
from bed_reader import open_bed

from mrfgwas.compute.parallel import use_threads
from mrfgwas.errors import InputError
from mrfgwas.genotypes import components
from mrfgwas.genotypes.components import principal_components
from mrfgwas.genotypes.matrix import MISSING, PackedGenotypes


@pytest.fixture(autouse=True)
def one_thread():
    with use_threads(1):
        yield


def populations(n_variants, n_samples, seed=0):
    """Three populations, with missing calls, a constant variant and one that is never called."""
    rng = np.random.default_rng(seed)
    frequency = rng.uniform(0.2, 0.8, (n_variants, 1)) + rng.uniform(-0.15, 0.15, (n_variants, 3))
    calls = rng.binomial(2, frequency[:, rng.choice(3, n_samples, p=[0.5, 0.3, 0.2])])
    calls[rng.random(calls.shape) < 0.03] = MISSING
    calls[0], calls[1] = 2, MISSING
    return calls


def standardised(calls):
    dosage = np.where(calls == MISSING, np.nan, calls)[2:]
    frequency = np.nanmean(dosage, axis=1, keepdims=True) / 2
    dosage, frequency = (part[(frequency % 1 > 0).ravel()] for part in (dosage, frequency))
    return np.nan_to_num((dosage - 2 * frequency) / np.sqrt(2 * frequency * (1 - frequency)))


@pytest.mark.parametrize(
    ("n_variants", "n_samples", "k"), [(5000, 400, 6), (300, 150, 20), (200, 9, 8), (7, 100, 5)]
)
def test_components_are_those_of_a_dense_svd(n_variants, n_samples, k):
    calls = populations(n_variants, n_samples)

    found = principal_components(PackedGenotypes.from_calls(calls), k, seed=1)

    exact = np.linalg.svd(standardised(calls), full_matrices=False).Vh[:k].T
    np.testing.assert_allclose(np.abs((found * exact).sum(axis=0)), 1, atol=2e-3)
    np.testing.assert_allclose(found.T @ found, np.eye(k), atol=1e-6)
    assert (found.max(axis=0) >= -found.min(axis=0)).all()


def test_components_are_those_of_plink_on_real_genotypes(data, tool, tmp_path):
    (bed,) = (data / "rice").glob("*.bed")
    command = ["--bfile", bed.with_suffix(""), "--pca", "10", "--threads", "1", "--memory", "1000"]
    subprocess.run(
        [tool("plink2"), *command, "--out", tmp_path / "plink"], check=True, capture_output=True
    )
    calls = open_bed(bed, num_threads=1).read(dtype="int8").T
    genotypes = PackedGenotypes.from_calls(np.where(calls < 0, MISSING, calls))

    found = principal_components(genotypes, 10, seed=1)

    theirs = np.loadtxt(tmp_path / "plink.eigenvec", usecols=range(-10, 0))
    np.testing.assert_allclose(np.abs((found * theirs).sum(axis=0)), 1, atol=1e-4)


def test_threads_change_no_bit_and_the_counted_allele_only_the_rounding():
    genotypes = PackedGenotypes.from_calls(populations(9000, 70))
    swapped = genotypes.with_alleles_swapped(np.arange(9000) % 3 == 0)
    expected = principal_components(genotypes, 2, seed=1)

    with use_threads(3):
        np.testing.assert_array_equal(principal_components(genotypes, 2, seed=1), expected)
        np.testing.assert_allclose(principal_components(swapped, 2, seed=1), expected, atol=1e-6)


@pytest.mark.parametrize(
    ("calls", "rank"),
    [
        (populations(50, 4), 3),
        (np.tile(populations(4, 60)[2:], (20, 1)), 2),
        (np.zeros((30, 60), dtype=np.uint8), 0),
    ],
)
def test_more_components_than_exist_are_refused(calls, rank):
    with pytest.raises(InputError, match=f"--pcs 4 is too many.* at most {rank} "):
        principal_components(PackedGenotypes.from_calls(calls), 4, seed=1)


def test_an_unfinished_iteration_is_reported(monkeypatch, caplog):
    monkeypatch.setattr(components, "MAX_ITERATIONS", 6)

    principal_components(PackedGenotypes.from_calls(populations(3000, 400)), 5, seed=1)

    assert "from PC3 on did not converge" in caplog.text
