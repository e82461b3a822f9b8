"""Send marks from a stimulus script. They land within a block or two; a trigger is finer."""

import sys
import time

import opmctl

with opmctl.Client(port=int(sys.argv[1]) if sys.argv[1:] else 7600) as client:
    print("Recording to", client.record_start(participant="01", task="words"))
    for word in ("apple", "river", "lamp"):
        print(word)  # show your stimulus here
        client.mark(word)
        time.sleep(0.3)
    client.record_stop()
