import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrfgwas.genotypes.matrix import MISSING, PackedGenotypes, row_bytes


@st.composite
def call_tables(draw):
    """Calls whose rows end anywhere in a byte or a word, and a stream for further choices."""
    n_samples = draw(st.sampled_from([0, 1, 31, 32, 33, 64, 128]) | st.integers(1, 700))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    shape = (draw(st.integers(0, 6)), n_samples)
    return rng.choice(4, shape, p=rng.dirichlet([0.5] * 4)), rng


def pack_slowly(calls):
    padded = np.full((len(calls), row_bytes(calls.shape[1]) * 4), MISSING)
    padded[:, : calls.shape[1]] = calls
    return sum(padded[:, slot::4] * 4**slot for slot in range(4))


def assert_holds(genotypes, calls):
    """Compare the bytes, so that the padding is checked too."""
    assert genotypes.n_samples == calls.shape[1]
    np.testing.assert_array_equal(genotypes.packed, pack_slowly(calls))


@given(call_tables())
def test_calls_survive_packing(case):
    calls, _ = case
    genotypes = PackedGenotypes.from_calls(np.asfortranarray(calls))
    assert_holds(genotypes, calls)
    np.testing.assert_array_equal(genotypes.calls(), calls)


@given(call_tables())
def test_counts_by_variant_and_by_sample(case):
    calls, _ = case
    genotypes = PackedGenotypes.from_calls(calls)
    expected = (calls[:, :, None] == np.arange(4)).sum(axis=1)
    np.testing.assert_array_equal(genotypes.class_counts(), expected)
    np.testing.assert_array_equal(genotypes.missing_by_sample(), (calls == MISSING).sum(axis=0))


@given(call_tables(), st.sampled_from([0, 0.02, 0.5, 0.98, 1]))
def test_a_subset_of_samples(case, share):
    calls, rng = case
    columns = np.flatnonzero(rng.random(calls.shape[1]) < share)
    assert_holds(PackedGenotypes.from_calls(calls).take_samples(columns), calls[:, columns])


@given(call_tables())
def test_samples_shuffled_or_repeated(case):
    calls, rng = case
    genotypes, n_samples = PackedGenotypes.from_calls(calls), calls.shape[1]
    for columns in rng.permutation(n_samples), np.arange(n_samples).repeat(2):
        assert_holds(genotypes.take_samples(columns), calls[:, columns])


def test_a_sample_out_of_range_is_refused():
    with pytest.raises(IndexError):
        PackedGenotypes.from_calls(np.zeros((1, 5), int)).take_samples(np.array([0, 5]))


@given(call_tables())
def test_missing_calls_become_the_commonest(case):
    calls, _ = case
    expected = calls.copy()
    for row in expected:
        row[row == MISSING] = np.bincount(row, minlength=4)[:3].argmax()
    assert_holds(PackedGenotypes.from_calls(calls).with_missing_filled(), expected)


@given(call_tables())
def test_swapping_alleles_leaves_missing_calls(case):
    calls, rng = case
    swap = rng.random(len(calls)) < 0.5
    expected = np.where(swap[:, None] & (calls != MISSING), 2 - calls, calls)
    assert_holds(PackedGenotypes.from_calls(calls).with_alleles_swapped(swap), expected)


def test_a_read_only_memory_map_with_more_samples_than_16_bits_hold(tmp_path):
    calls = np.random.default_rng(0).choice(4, (4, 100_003), p=[0.8, 0.1, 0.05, 0.05])
    np.save(tmp_path / "packed.npy", PackedGenotypes.from_calls(calls).packed)
    mapped = PackedGenotypes(np.load(tmp_path / "packed.npy", mmap_mode="r"), calls.shape[1])
    every_other = mapped.take_variants(slice(None, None, 2))
    np.testing.assert_array_equal(every_other.class_counts(), [*map(np.bincount, calls[::2])])
    assert_holds(mapped.with_missing_filled(), calls % 3)
