"""Text and tables, however they were saved."""
