"""From influence functions or refits to standard errors, intervals and bands."""
