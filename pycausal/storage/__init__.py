"""What users store: saved monitors, and results pickled by earlier releases."""
