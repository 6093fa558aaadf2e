"""From batches and a design to each voxel's estimate and standard error."""
