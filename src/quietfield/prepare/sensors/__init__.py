"""Which channels are used, where they are, and what was done to them."""
