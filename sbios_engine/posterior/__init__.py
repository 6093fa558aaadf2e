"""Running moments, diagnostics, selection and tables."""
