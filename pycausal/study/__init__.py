"""From a formula and a frame to one frozen, validated study of arrays and labels."""
