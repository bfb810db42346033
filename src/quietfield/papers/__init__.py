"""The five papers' experiments, run through the ordinary methods. One file for each paper."""
