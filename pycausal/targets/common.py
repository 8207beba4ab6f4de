"""The steps that every target takes: choosing weights, and choosing the kind of inference."""

from pycausal._errors import PycausalError, warn
from pycausal._options import Options
from pycausal.balancing.arms import balancing_weights
from pycausal.balancing.weighting import Weighting, inverse_probability, randomised
from pycausal.models import learners
from pycausal.report.numbers import plural
from pycausal.study.study import Study


def arm_weights(study: Study, options: Options) -> Weighting:
    if options.adjustment == "rct":
        return randomised(study)
    if options.adjustment == "cb":
        if not learners.is_parametric(options.propensity_model) and options.bootstrap != "refit":
            warn(
                "The error of a flexible propensity model is left out. The interval is too wide "
                "unless the balanced terms predict the outcome; dr_* allows for that error."
            )
        return balancing_weights(study, options)
    return inverse_probability(study, options)


def plug_in_model(options: Options) -> object:
    """The one working model that an or_* or ipw_* estimate rests on, else a parametric name."""
    models = {"or": options.outcome_model, "ipw": options.propensity_model}
    return models.get(options.adjustment, "glm")


def must_refit(study: Study, options: Options) -> bool:
    """Is the bootstrap to refit? A plug-in estimate from a learner has no other valid error."""
    model = plug_in_model(options)
    if learners.is_parametric(model) or (study.arms and learners.is_kernel(model)):
        return options.bootstrap == "refit"
    learners.check_model(model, "The working model", ())
    if options.bootstrap == "multiplier":
        raise PycausalError(
            f"{options.adjustment}_* with {learners.describe(model)} has no influence function to "
            'perturb. Use bootstrap="refit", or better, the dr_* method.'
        )
    warn(
        f"{options.adjustment}_* with {learners.describe(model)} keeps the learner's bias and has "
        "no valid error formula, so the interval comes from refits and may not cover. "
        "The dr_* method is the sound choice with flexible models."
    )
    return True


def describe_inference(
    study: Study, options: Options, how: str, draws: int | None
) -> tuple[str, str]:
    parts = [how]
    if draws is not None:
        parts += [f"{draws:,} draws", f"seed {options.entropy}"]
    if study.cluster is not None:
        parts.append(f"{plural(int(study.cluster.max()) + 1, 'cluster')} of {options.cluster}")
    if options.sampling_weights is not None:
        parts.append(f"sampling weights {options.sampling_weights}")
    return "Inference", ", ".join(parts)


def assumptions(options: Options, distribution: bool = False) -> tuple[str, str]:
    """What must hold for the estimate to be causal."""
    if options.adjustment == "rct":
        return "Assumes", "the treatment was assigned at random"
    models = {
        "or": "a right outcome model",
        "ipw": "a right propensity model",
        "cb": "a right propensity model or balancing terms that span the mean outcome",
        "dr": "a right propensity or outcome model",
    }[options.adjustment]
    if options.adjustment == "cb" and options.balance in ("gmm", "cue", "contrast"):
        models = "a right propensity model, or one rich enough to balance the outcome's terms"
    if options.adjustment == "cb" and distribution:
        # Balanced means of the terms do not balance the outcome's whole distribution.
        models = "weights that follow the true propensity"
    if options.propensity is not None:
        models = "the given propensities"
    elif options.outcome_predictions is not None and options.adjustment == "or":
        models = "the given predictions"
    if learners.is_kernel(plug_in_model(options)):
        models = "negligible smoothing bias in the working model (dr_* needs less)"
    return "Assumes", f"no unmeasured confounding, overlap, and {models}"
