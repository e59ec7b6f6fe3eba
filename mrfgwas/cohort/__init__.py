"""Who is analysed: samples joined to their traits, covariates and groups."""
