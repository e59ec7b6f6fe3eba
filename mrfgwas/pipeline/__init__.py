"""A run from files to files: its stages in order, its tasks and its plan."""
