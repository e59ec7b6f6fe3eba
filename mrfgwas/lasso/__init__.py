"""The pre-screen: a multi-response LASSO on packed genotypes."""
