"""The mathematics of Lai and Seiler's safety filter: the loop, its certificate, the filter and the learners.

Only the names in `__all__` are public. The modules behind them may change from release to release.
"""

from afdr_core.certificate import Certificate, certify, largest_delta
from afdr_core.checks import InputError
from afdr_core.controller import SafeController
from afdr_core.disturbance import Chirp, Disturbance, FrequencyStep, Tone
from afdr_core.interconnection import Interconnection, interconnect
from afdr_core.learners.constrained_rls import ConstrainedRLS
from afdr_core.learners.gradient import NLMS, OGD
from afdr_core.learners.protocol import Learner
from afdr_core.learners.rls import RLS
from afdr_core.norms import NormBounds, induced_norm
from afdr_core.outcome import Trace
from afdr_core.plain_loop import simulate
from afdr_core.safety_filter import safe_coefficients, safe_command
from afdr_core.systems.conversion import as_system
from afdr_core.systems.state_space import System
from afdr_core.uncertainty import FIR, Fixed, Rational, Resonant, TimeVarying

__all__ = [
    "FIR",
    "NLMS",
    "OGD",
    "RLS",
    "Certificate",
    "Chirp",
    "ConstrainedRLS",
    "Disturbance",
    "Fixed",
    "FrequencyStep",
    "InputError",
    "Interconnection",
    "Learner",
    "NormBounds",
    "Rational",
    "Resonant",
    "SafeController",
    "System",
    "TimeVarying",
    "Tone",
    "Trace",
    "as_system",
    "certify",
    "induced_norm",
    "interconnect",
    "largest_delta",
    "safe_coefficients",
    "safe_command",
    "simulate",
]
