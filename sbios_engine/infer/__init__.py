"""From the estimates and the null maps to p-values, a selection and a prior. Nothing here reads a subject."""
