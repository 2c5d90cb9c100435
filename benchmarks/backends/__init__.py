"""Memory maps, Dask, PyTorch and the GPU."""
