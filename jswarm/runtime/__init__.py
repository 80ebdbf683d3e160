"""The JAX runtime: compiling, caches, devices, threads, and arrays of either namespace."""
