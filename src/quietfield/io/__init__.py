"""Files and MNE objects in; arrays, files and MNE objects out."""
