"""Which norms evolution favours."""
