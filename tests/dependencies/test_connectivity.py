"""Only `experiment_rest.py` uses mne-connectivity, and it is too slow to run on every version."""

import numpy as np
from mne_connectivity import envelope_correlation


def test_the_call_that_the_rest_experiment_makes_finds_a_shared_envelope():
    times = np.arange(3000) / 150
    envelopes = 1.5 + np.sin(2 * np.pi * np.outer([0.3, 0.3, 0.7], times))
    regions = envelopes * np.sin(2 * np.pi * np.outer([17, 21, 26], times))
    links = envelope_correlation(regions[None], orthogonalize="pairwise", absolute=False)
    links = links.get_data("dense")[0, :, :, 0]
    assert links[0, 1] > 0.5 and abs(links[0, 2]) < 0.15
