"""The steps of a run, each between settings, checkpoints and numeric code."""
