"""From the estimate and the null maps to p-values and a prior. Nothing here reads a subject."""
