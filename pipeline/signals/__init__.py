"""Signal processing on recorded arrays.

`sample_rate.resampled` brings a recording to the study's sample time. `response_estimate.estimated_response` gives a
frequency response and its coherence from records of a plant's inputs and outputs, by way of `local_models`.
"""
