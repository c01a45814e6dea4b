"""Running programs: compiling, the cache, devices, progress and interruption. No statistics."""
