"""Variant filters and LD pruning."""
