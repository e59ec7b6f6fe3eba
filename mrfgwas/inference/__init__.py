"""From scores and p-values to findings: error rates, cuts, loci and diagnostics."""
