"""From the estimate to p-values."""
