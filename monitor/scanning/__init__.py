"""One rule over a whole table, on this machine or on Dask."""
