"""The prepared cohort: images to batches and back. It holds no statistics."""
