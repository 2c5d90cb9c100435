"""What every layer uses: arrays, checks, threads, compilation and optional imports."""
