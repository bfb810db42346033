"""What every layer shares: errors, limits, array helpers, threads and safe writing."""
