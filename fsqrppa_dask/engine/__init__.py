"""Place blocks on workers, run requests there, and recover from their loss: on threads or on Dask actors."""
