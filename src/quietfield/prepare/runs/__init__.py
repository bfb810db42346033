"""Several runs of one person, joined into one problem."""
