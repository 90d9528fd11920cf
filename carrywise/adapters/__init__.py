"""Other people's systems: ccxt, vectorbt and Dask."""
