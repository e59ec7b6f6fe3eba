"""A run's tables and manifest, and how those of earlier releases are opened."""
