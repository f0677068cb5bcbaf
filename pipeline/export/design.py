"""One design of a study, in the numbers that the device will hold, and the proof for those very numbers."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from afdr_core import OGD, Certificate, InputError, Learner, System
from afdr_core.certification.certificate import lowest_limit
from afdr_core.certification.proofs import LOOSE_BOUNDS
from afdr_core.controller.device import Sizes
from afdr_core.controller.filters.amplification_filter import ValidatedAmplificationFilter
from afdr_core.controller.filters.safety_filter import FilterContext, SafetyFilter
from afdr_core.controller.learners.rule import LearningRule, rule_of
from afdr_core.controller.safe_controller import why_y_is_not_enough
from afdr_core.model.actuator import why_excess_is_unknown, with_excess
from afdr_core.model.nyquist import UNSTABLE
from afdr_core.model.true_plants import LoopSet
from afdr_core.support.checks import check_number
from afdr_core.trusted.loop import Loop
from afdr_core.trusted.stability import is_proved_stable
from afdr_core.trusted.state_space import enclosure, from_enclosure
from pipeline.export.coefficients import (
    RoundedFactor,
    RoundedSystem,
    Weight,
    rounded_factor,
    rounded_for_regressors,
    rounded_for_speed,
    rounded_weight,
)
from pipeline.export.precision import Precision
from pipeline.plan.plan import Plan
from pipeline.report.measured_words import excluded_by_uncertainty
from pipeline.support.display import limit, listing

_LOOSEST_TOLERANCE = 0.1


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    plan: Plan
    precision: Precision
    beta: float
    delta: float
    learner_name: str | None  # None for the filter alone
    known: RoundedSystem  # the estimator, from r and any e
    stated_weight: Weight  # which is SISO if the study's is

    @cached_property
    def estimator(self) -> RoundedSystem:
        """From r to the sensors and the references."""
        return self.known.from_first(self.plan.loop.n_r)

    @property
    def actuators(self) -> int:
        """The entries of e, or 0 if the device cannot be told of it."""
        return self.known.inputs - self.plan.loop.n_r

    @cached_property
    def secondary_path(self) -> RoundedSystem:
        """From one input of the FIR filter to its regressors for y, by way of T̂."""
        return rounded_for_regressors(self.estimator.system[: self.plan.loop.n_y, :], self.precision)

    @cached_property
    def effort_path(self) -> RoundedSystem:
        """The same for the regressors of `effort`, by way of W."""
        (A, B, C, D), gain = enclosure(self.weight.shape.system), self.rule.effort * self.weight.gain.system.D
        return rounded_for_regressors(
            from_enclosure(A, B, gain @ C.mid, gain @ D.mid, self.plan.loop.dt), self.precision
        )

    @cached_property
    def error_weight(self) -> RoundedSystem | None:
        weight = self.rule.error_weight(self.plan.loop.dt)
        return None if weight is None else rounded_model(weight, self.precision, "the error weight")

    @cached_property
    def weight(self) -> Weight:
        return self.stated_weight.on_each_channel(self.plan.loop.n_r)

    @property
    def tolerance(self) -> float:
        """Of the self-test."""
        return max(self.precision.test_tolerance, min(self.stated_weight.noise, _LOOSEST_TOLERANCE))

    @cached_property
    def loops(self) -> LoopSet:
        """The study's, with the rounded model as the estimator."""
        loops = self.plan.loops
        quantiser = loops.quantiser and loops.quantiser._replace(estimator=self.known.system)
        return replace(loops, nominal=loops.nominal.with_estimator(self.estimator.system), quantiser=quantiser)

    @cached_property
    def safety_filter(self) -> SafetyFilter:
        """The study's, with the rounded weight."""
        measured = [each.with_estimator(self.plan.loop, self.loops.nominal) for each in self.plan.measured]
        context = FilterContext(self.loops, [self.delta], measured)
        return self.plan.setup.safety_filter.on_device(self.stated_weight.system, context)

    @cached_property
    def factor(self) -> RoundedFactor | None:
        """The amplification filter's, which `safety_filter` then runs too."""
        if not isinstance(safety_filter := self.safety_filter, ValidatedAmplificationFilter):
            return None
        factor = rounded_factor(
            self.estimator, self.plan.loop.n_y, self.weight, self.beta, safety_filter, self.precision
        )
        safety_filter.use_factor(self.beta, factor.exact)
        return factor

    @property
    def keeps_excess_apart(self) -> bool:
        """Whether the excess has a copy of the model to itself, since the filter must tell its effect from r's."""
        return self.factor is not None and self.actuators > 0

    @property
    def amplification_bound_db(self) -> float | None:
        return self.certificate.amplification_bound_db(self.beta)

    @cached_property
    def certificate(self) -> Certificate:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", LOOSE_BOUNDS)  # the allowance for the device's rounding makes them so
            return self.safety_filter.certify_and_search(
                self.loops, self.delta, self.plan.sampler.family.is_time_varying
            )

    @property
    def learner(self) -> Learner:
        """Without one, a stand-in gives the length of the window. Only the peak filter needs more than one sample."""
        if self.learner_name is not None:
            return self.plan.learners[self.learner_name]
        longest = max(1, *(each.taps for each in self.plan.learners.values()))
        return OGD(1 if self.plan.setup.safety_filter.is_weighted else longest, step_size=1.0)

    @property
    def rule(self) -> LearningRule:
        return rule_of(self.learner)

    @property
    def sizes(self) -> Sizes:
        return self.rule.sizes(self.plan.loop)

    @property
    def is_proved(self) -> bool:
        return self.certificate.certifies(self.beta)

    @property
    def is_certified(self) -> bool:
        """Whether it is proved, and no measured response rules it out."""
        return self.is_proved and self.beta < lowest_limit(self.certificate)


def design_of(
    plan: Plan,
    beta: float | None,
    delta: float | None,
    learner: str | None,
    precision: Precision,
    no_learner: bool = False,
) -> Design:
    """Round a design, to be certified at `delta` or else at the study's largest δ. The weight stays the study's."""
    if no_learner and learner is not None:
        raise InputError("names a learner, but the filter alone was asked for; leave out one of the two", "learner")
    delta = max(plan.grid.deltas) if delta is None else delta
    check_number(delta, "delta", least=0)
    beta = _only_beta(plan, delta) if beta is None else beta
    check_number(beta, "beta", least=0)
    learner_name = None if no_learner else _chosen_learner(plan, learner)
    check_loop(plan.loop)
    return Design(
        plan=plan,
        precision=precision,
        beta=precision.rounded_down(beta),
        delta=delta,
        learner_name=learner_name,
        known=rounded_model(estimator_of(plan), precision),
        stated_weight=rounded_weight(plan.setup.safety_filter.weight, precision),
    )


def check_loop(loop: Loop) -> None:
    """Require a loop in which the device can form ŵ."""
    if obstacle := why_y_is_not_enough(loop):
        raise InputError(obstacle)


def estimator_of(plan: Plan) -> System:
    """Return the estimator that the device runs.

    The device can be told of the actuator's excess wherever that is possible, even if the study has no limit.
    """
    return (plan.loop if why_excess_is_unknown(LoopSet(plan.loop)) else with_excess(plan.loop)).estimator


def rounded_model(system: System, precision: Precision, noun: str = "the model") -> RoundedSystem:
    model = rounded_for_speed(system, precision)
    if not is_proved_stable(model.system):
        problem = f"{precision.name} precision cannot carry {noun}: rounding could move a pole across the unit circle"
        raise InputError(f"{problem}; {precision.instead}leave the slowest dynamics out of {noun}", "precision")
    return model


def require_certified(design: Design) -> None:
    """Refuse a β that has no proof, or that a measured response rules out, and say what would do."""
    for unit in sorted(design.certificate.measured, key=lambda each: each.beta_limit):
        if unit.inner_loop == UNSTABLE:
            problem = f"the controller does not stabilise the measured {unit.name!r}, so no β is safe on it"
            raise InputError(f"{problem}; check its data and the controller, or add --allow-uncertified", "beta")
        if design.beta >= unit.beta_limit:
            problem = (
                f"{design.beta:.7g} is not below {limit(unit.beta_limit)}, the limit on the measured {unit.name!r}"
            )
            if design.certificate.beta_star < unit.beta_limit:
                problem += f", and β* is lower still, at {limit(design.certificate.beta_star, 7)}"
            problem += "; give a smaller β, or add --allow-uncertified to export it anyway"
            why = excluded_by_uncertainty(design.certificate.measured, [design.beta])
            raise InputError(f"{problem}. {why}" if why else problem, "beta")
    if design.is_certified:
        return
    plan, found = design.plan, design.certificate
    problem = f"{design.beta:.7g} is not certified at δ = {found.delta:g} for the study {plan.stated.name!r}, "
    problem += f"where β* is {limit(found.beta_star, 7)}"
    fixes = ["give a smaller β"] if found.beta_star else []
    unrounded = plan.setup.safety_filter.certify(plan.loops, found.delta, plan.sampler.family.is_time_varying)
    if unrounded.certifies(design.beta):
        problem += f" after rounding to {design.precision.name} precision, and {limit(unrounded.beta_star, 7)} before"
    smaller = [each.delta for each in plan.certificates if each.certifies(design.beta) and each.delta < found.delta]
    if smaller:
        fixes.append(f"give --delta {max(smaller):g} if that bounds your model's error")
    fixes.append("add --allow-uncertified to export it without a proof")
    raise InputError(f"{problem}; {', or '.join(fixes)}", "beta")


def _only_beta(plan: Plan, delta: float) -> float:
    rows = [betas for its, betas in zip(plan.grid.deltas, plan.grid.betas, strict=True) if its == delta]
    betas = np.unique(rows or plan.grid.betas)
    if len(betas) > 1:
        listed = listing([f"{each:.7g}" for each in betas])
        raise InputError(f"is needed, since the study has several: {listed}. Give one, or tune first", "beta")
    return float(betas[0])


def _chosen_learner(plan: Plan, name: str | None) -> str:
    names = list(plan.learners)
    if name is None and len(names) > 1:
        raise InputError(f"is needed, since the study has several learners; name one of {listing(names)}", "learner")
    if name is not None and name not in names:
        raise InputError(f"the study has no learner called {name!r}; name one of {listing(names)}", "learner")
    return name or names[0]
