"""One module or folder for each target. They compute numbers, and word nothing."""
