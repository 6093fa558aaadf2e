"""Memory-mapped batches of subjects, and the sums streamed over them."""
