"""The public result classes. Each joins a target's numbers to its report."""
