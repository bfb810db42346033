"""From a model to its posterior: search, moves, sampler, and what sums the samples up."""
