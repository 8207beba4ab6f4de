"""The formulas that come from a file: which are safe to evaluate, and by which rules."""

import re
from dataclasses import replace

import numpy as np

from pycausal.study import transforms
from pycausal.study.formula import Terms
from pycausal.study.missing import with_each_model
from pycausal.study.plan import Plan
from pycausal.study.tokens import Token, with_neighbours
from pycausal.study.translation import ALIAS

# With NumPy's elementwise functions, these are all the names that a saved formula may use.
_BUILT_IN_NAMES = {*transforms.NAMES.values(), "True", "False", "None", "np.where", "np.pi"}
_BUILT_IN_CONTRAST = re.compile(r"contr\.(treatment|sum|helmert|poly|diff)")


def foreign_names(terms: Terms) -> list[str]:
    """What the terms use besides columns, literals and the built-in functions.

    A saved monitor's formula is evaluated only if this is empty, so that a file cannot run code.
    """
    foreign = list(terms.outside)
    for _, token, after in with_neighbours(terms.code):
        if token.kind == "name":
            is_argument_name = after.text == "=" and token.text.isidentifier()
            if not (is_argument_name or _is_built_in(token.text)):
                foreign.append(terms.readable(token.text))
        elif _python_may_read_otherwise(token, after):
            foreign.append(token.text)
    return foreign


def _is_built_in(name: str) -> bool:
    if name in _BUILT_IN_NAMES or ALIAS.fullmatch(name) or _BUILT_IN_CONTRAST.fullmatch(name):
        return True
    return name.startswith("np.") and isinstance(vars(np).get(name.removeprefix("np.")), np.ufunc)


def _python_may_read_otherwise(token: Token, after: Token) -> bool:
    """Escapes, comments and adjoining quotes could hide a name from the tokens, not from Python."""
    has_escape = "\\" in token.text
    starts_comment = token.text == "#"
    quotes_adjoin = token.kind == "string" and after.kind == "string"
    return token.kind == "quoted" or has_escape or starts_comment or quotes_adjoin


def rules_of(plan: Plan) -> int:
    """2 if the first rules, those of 0.2.0 and before, might read the formula otherwise."""
    return (
        2 if any(part.continuous or part.constants or part.fills_gaps for part in plan.parts) else 1
    )


def by_rules(plan: Plan, rules: int) -> Plan:
    """A saved monitor goes on by the rules that its models and threshold were fitted under."""
    if rules > 1:
        return plan
    formula = replace(
        plan.formula,
        outcomes=tuple(map(_by_first_rules, plan.formula.outcomes)),
        treatment=_by_first_rules(plan.formula.treatment),
    )
    return with_each_model(replace(plan, formula=formula), _by_first_rules)


def _by_first_rules(terms: Terms) -> Terms:
    """c.x * c.x is x, a decimal differs from its single-precision form, and no gap is filled."""
    return replace(terms, continuous=frozenset(), constants=frozenset(), fills_gaps=False)
