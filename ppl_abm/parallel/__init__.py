"""All the code that knows Dask."""
