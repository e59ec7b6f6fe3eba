"""One group's statistics, in memory, in steps that can be saved and run apart."""
