"""Running programs: compiling, the cache, devices and progress. No statistics."""
