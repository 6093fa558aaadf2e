"""The bounded record of draws, and their diagnostics."""
