"""The null model, and the tests of single variants and of pairs."""
