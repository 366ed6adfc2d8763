"""From a histogram back to classes, error rates and norms."""
