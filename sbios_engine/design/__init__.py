"""From a table and the chosen terms to a design matrix."""
