"""Points on disk, checkpoints, datasets and Zarr stores."""
