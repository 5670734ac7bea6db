"""What `gpusvm check` and `gpusvm bench` run."""
