"""The mathematics of Lai and Seiler's safety filter: the loop, its certificate, the filter and the learners.

Only the names in `__all__` are public. The modules behind them may change from release to release.
"""

from afdr_core.certification.certificate import Certificate, MeasuredLimit, WorstFound
from afdr_core.controller.filters.amplification_filter import AmplificationFilter
from afdr_core.controller.filters.energy_filter import EnergyFilter
from afdr_core.controller.filters.peak_filter import PeakFilter, safe_coefficients, safe_command
from afdr_core.controller.learners.constrained_rls import ConstrainedRLS
from afdr_core.controller.learners.gradient import NLMS, OGD
from afdr_core.controller.learners.protocol import Learner
from afdr_core.controller.learners.rls import RLS
from afdr_core.controller.robustness import NormBounds, certify, induced_norm, largest_delta
from afdr_core.controller.safe_controller import Limiter, SafeController
from afdr_core.model.actuator import Actuator
from afdr_core.model.channels import Channels
from afdr_core.model.disturbance import Chirp, Disturbance, FrequencyStep, Tone
from afdr_core.model.interconnection import Interconnection, interconnect
from afdr_core.model.measured import Measured
from afdr_core.model.rotation import Order, Rotation
from afdr_core.model.sensor import Sensor
from afdr_core.model.spectrum import Spectrum
from afdr_core.model.tolerances import Corners, Draws, Parameter
from afdr_core.model.uncertainty import FIR, Fixed, Rational, Resonant, TimeVarying
from afdr_core.simulation.outcome import Trace
from afdr_core.simulation.plain_loop import simulate
from afdr_core.support.checks import InputError
from afdr_core.systems.conversion import as_system
from afdr_core.trusted.state_space import System

__all__ = [
    "FIR",
    "NLMS",
    "OGD",
    "RLS",
    "Actuator",
    "AmplificationFilter",
    "Certificate",
    "Channels",
    "Chirp",
    "ConstrainedRLS",
    "Corners",
    "Disturbance",
    "Draws",
    "EnergyFilter",
    "Fixed",
    "FrequencyStep",
    "InputError",
    "Interconnection",
    "Learner",
    "Limiter",
    "Measured",
    "MeasuredLimit",
    "NormBounds",
    "Order",
    "Parameter",
    "PeakFilter",
    "Rational",
    "Resonant",
    "Rotation",
    "SafeController",
    "Sensor",
    "Spectrum",
    "System",
    "TimeVarying",
    "Tone",
    "Trace",
    "WorstFound",
    "as_system",
    "certify",
    "induced_norm",
    "interconnect",
    "largest_delta",
    "safe_coefficients",
    "safe_command",
    "simulate",
]
