"""The row-sharded backend on Dask. `gpusvm.distributed` is its public face."""
