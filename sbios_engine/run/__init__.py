"""A run: its background thread, snapshots, checkpoints and output folder."""
