"""One module or folder per target, each with its result class."""
