"""How a figure is written in a table."""

from tools.tables import judged


def duration(seconds):
    if seconds >= 0.9995:
        return f"{seconds:,.1f} s"
    return f"{1000 * seconds:.3g} ms"


def at_most(value, limit):
    return judged(value, high=limit, digits=_digits(value))


def at_least(value, limit):
    return judged(value, low=limit, digits=_digits(value))


def _digits(value):
    if value < 10:
        return 2
    return 1


def not_run(reason):
    return f"not run: {reason}"
