"""Simulated cohorts: the demo, and the paper's designs, rival screeners and studies."""
