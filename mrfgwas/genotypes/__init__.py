"""The 2-bit genotype matrix and its kernels."""
