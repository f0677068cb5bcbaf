"""Make the standard streams fit for any terminal and any pipe."""

import codecs
import errno
import io
import sys
from typing import Any

_ERRORS = "afdr-ascii"
_PLAIN = {
    "β": "beta", "γ": "gamma", "δ": "delta", "Δ": "Delta", "Θ": "Theta", "ω": "w", "ŵ": "w_hat", "ℓ": "l", "∞": "inf",
    "✓": "+",
    "‖": "||", "≤": "<=", "≥": ">=", "±": "+/-", "×": "x", "·": "*", "…": "...", "µ": "u",
    "μ": "u", "₀": "0", "⁰": "^0", "²": "^2", "Ĝ": "G_hat", "\N{COMBINING CIRCUMFLEX ACCENT}": "_hat", "−": "-",
    "–": "-", "π": "pi", "√": "sqrt ", "°": " deg", "→": "->",
}  # fmt: skip


def prepare() -> None:
    """Spell out the symbols that a stream's encoding lacks, and outlive a reader that leaves, such as `head`."""
    codecs.register_error(_ERRORS, _spelt_out)
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream.isatty():
            stream.reconfigure(errors=_ERRORS)
        else:
            buffer = io.BufferedWriter(_IgnoringClosedPipe(stream.fileno(), "w", closefd=False))
            setattr(sys, name, io.TextIOWrapper(buffer, stream.encoding, _ERRORS, line_buffering=True))


def as_printed(text: str) -> str:
    """Return `text` as standard output will show it, so that columns can be lined up."""
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, sys.stdout.errors or "strict").decode(encoding)


def _spelt_out(error: Any) -> tuple[str, int]:
    missing = error.object[error.start : error.end]
    return "".join(_PLAIN.get(each) or ascii(each)[1:-1] for each in missing), error.end


class _IgnoringClosedPipe(io.FileIO):
    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EINVAL):  # the second is how Windows reports a closed pipe
                raise
            return len(data)
