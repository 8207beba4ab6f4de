"""Files and typed text to a clean frame. Nothing here knows of formulas."""
