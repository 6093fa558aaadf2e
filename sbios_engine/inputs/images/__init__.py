"""Finding, checking and reading each subject's image."""
