"""The nearest gene, and the built-in gene tables."""
