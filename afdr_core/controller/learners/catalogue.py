"""The list of built-in learners."""

from typing import Any

from afdr_core.controller.learners.constrained_rls import ConstrainedRLSKind
from afdr_core.controller.learners.gradient import NLMSKind, OGDKind
from afdr_core.controller.learners.kind import Kind
from afdr_core.controller.learners.protocol import Learner
from afdr_core.controller.learners.rls import RLSKind
from afdr_core.controller.learners.signal_sizes import SignalSizes

KINDS: tuple[Kind[Any], ...] = (RLSKind(), OGDKind(), NLMSKind(), ConstrainedRLSKind())


def kind_of(learner: Learner) -> Kind[Any] | None:
    """Return None for a user's learner. A subclass of ours is one too, since it may have changed the rule."""
    return next((kind for kind in KINDS if type(learner) is kind.settings), None)


def with_defaults(learner: Learner, sizes: SignalSizes) -> Learner:
    """Return `learner` with every setting given, if it is one of ours or a subclass."""
    kind = next((kind for kind in KINDS if isinstance(learner, kind.settings)), None)
    return learner if kind is None else kind.with_defaults(learner, sizes)


def is_built_in(learner: object) -> bool:
    """Tell whether it has the settings of one of ours, as a subclass does too."""
    return any(isinstance(learner, kind.settings) for kind in KINDS)


def effort_of(learner: Learner) -> float:
    """Return 0 for a user's learner, whose attribute of that name may mean anything."""
    return float(getattr(learner, "effort", 0.0)) if is_built_in(learner) else 0.0
