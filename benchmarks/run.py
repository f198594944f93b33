"""Every benchmark beside its peers, as one table: python benchmarks/run.py [NAME...]"""

import importlib
import sys

NAMES = (
    *("replays", "smoothing", "scaling", "resuming", "watching", "sweeping"),
    *("ekf_step", "terrain_maps", "reading", "pass_through", "network"),
)

if __name__ == "__main__":
    print("| Work | Peer | Result |\n|---|---|---|", flush=True)
    for name in sys.argv[1:] or NAMES:
        for row in importlib.import_module(name).rows():
            print("|", " | ".join(row), "|", flush=True)
