"""From scores to findings: cuts, tests, p-values and loci."""
