"""The paper's simulation designs, rival screeners and metrics."""
