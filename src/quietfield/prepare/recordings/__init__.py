"""From a recording to the samples that are to be explained."""
