"""From files as people bring them to a checked cohort."""
