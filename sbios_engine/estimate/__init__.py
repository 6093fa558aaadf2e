"""From batches and a design to each voxel's estimate, its standard error, and maps of noise alone."""
