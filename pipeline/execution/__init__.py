"""From a plan to rows, through Dask."""
