"""What builds the manual and the vignettes."""
