"""The log-likelihoods that fits maximise and that the public functions expose."""
