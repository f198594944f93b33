"""Many runs of one graph, on dask.distributed."""
