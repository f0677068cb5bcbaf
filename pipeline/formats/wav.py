"""WAV, through SciPy. Full scale is 1."""

import warnings
from pathlib import Path

import numpy as np
import scipy.io.wavfile

from pipeline.formats.contents import Column, Contents, Hints
from pipeline.formats.sample_times import from_rate


def read(path: Path, hints: Hints) -> Contents:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Chunk .* not understood")  # tags, such as the recorder's name
        rate, samples = scipy.io.wavfile.read(path)
    signal = samples.astype(float)
    if samples.dtype.kind != "f":  # whole numbers fill their type from the top, and 8-bit ones are unsigned
        half_range = 2.0 ** (8 * samples.itemsize - 1)
        signal = signal / half_range - (samples.dtype.kind == "u")
    columns = [Column([], channel) for channel in np.atleast_2d(signal.T)]
    return Contents(columns=columns, sample_times=[from_rate("sample rate", rate)])
