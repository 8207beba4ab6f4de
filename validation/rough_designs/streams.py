"""Streams whose effect never changes, so that every alarm is false. The truth is that effect.

`draw(rng, watched=k)` gives k periods after the baseline in place of the design's own number.
"""

from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator

from pycausal._types import Floats, Ints
from validation.rough_designs.design import (
    Design,
    Draw,
    Outcome,
    coin,
    draw_rows,
    formula_of,
    logit,
    noise,
    x1_and_noise,
)

BASELINE = 30


def _mostly_zeros(rng: Generator, x: Floats, a: Ints) -> Floats:
    return coin(rng, np.full(len(x), 0.2)) * np.exp(1.3 * noise(rng, x))


def _doubled_noise(rng: Generator, x: Floats, a: Ints) -> Floats:
    return x[:, 0] + 2 * noise(rng, x)


def _steady_effect(rng: Generator, x: Floats, a: Ints) -> Floats:
    return a + x[:, 0] + 0.5 * x[:, 1] + noise(rng, x)


def _period(n: int, outcome: Outcome, slope: float = 0.5) -> Draw:
    return partial(draw_rows, n=n, assign=logit(0.0, slope), outcome=outcome)


def _draw_stream(rng: Generator, *, before: Draw, after: Draw, watched: int) -> pd.DataFrame:
    draws = [before] * BASELINE + [after] * watched
    periods = [draw(rng).assign(time=time) for time, draw in enumerate(draws, start=1)]
    return pd.concat(periods, ignore_index=True)


def _stream(
    name: str, *, before: Draw, after: Draw | None = None, effect: float = 0.0, watched: int = 10
) -> Design[float]:
    if after is None:
        after = before
    return Design(
        name=name,
        draw=partial(_draw_stream, before=before, after=after, watched=watched),
        formula=formula_of(),
        truth=effect,
        options={"time": "time", "baseline": BASELINE, "arl": 200},
    )


STREAMS: tuple[Design[float], ...] = (
    _stream("mostly zeros", before=_period(100, _mostly_zeros)),
    _stream(
        "periods grow tenfold", before=_period(40, x1_and_noise), after=_period(400, x1_and_noise)
    ),
    _stream("noise doubles", before=_period(100, x1_and_noise), after=_period(100, _doubled_noise)),
    _stream(
        "long steady stream", before=_period(60, _steady_effect, slope=0.6), effect=1.0, watched=600
    ),
)
