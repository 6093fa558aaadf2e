"""A run on disk: its writer, its reader and its files."""
