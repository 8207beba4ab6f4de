"""Online detection of a change in the effect.

Madrid Padilla and Yu, "Dynamic and heterogeneous treatment effects with abrupt changes".
`windows` holds the paper's two detectors and `scores` ours. `baseline` starts one, `periods` feeds
it, and `stream` keeps its history.
"""
