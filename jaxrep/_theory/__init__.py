"""The expected distribution of goodness. It imports nothing from simulation."""
