"""Trait adjustment, whitening, Procrustes alignment and PCA."""
