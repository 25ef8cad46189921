"""What every layer uses: arrays, errors, settings, threads, random streams and users' code."""
