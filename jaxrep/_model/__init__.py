"""What every route shares: norms, models, and distributions of goodness."""
