"""The multivariate random forest and its permutation importance."""
