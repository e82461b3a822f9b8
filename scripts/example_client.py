"""Print the largest field on the scalp, once a second. Start a daemon first: opmctl demo"""

import sys

import numpy as np

import opmctl

with opmctl.Client(port=int(sys.argv[1]) if sys.argv[1:] else 7600) as client:
    info = client.info()
    scalp = [row for row, channel in enumerate(info["channels"]) if channel["kind"] == "meg"]
    second, peak = None, 0.0
    for block in client.blocks():
        peak = max(peak, float(np.abs(block.data[scalp]).max()))
        if second != (second := int(block.end / info["sfreq"])):
            print(
                f"{second} s: {peak * 1e12:.1f} pT; {client.lost_samples} samples missed",
                flush=True,
            )
            peak = 0.0
