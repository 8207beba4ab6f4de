"""The five ways to make the arms comparable, one file each. `base` says what they must provide."""
