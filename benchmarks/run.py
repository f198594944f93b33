"""Every benchmark beside its peers, as one table: python benchmarks/run.py [NAME...]"""

import importlib
import sys

NAMES = ("pass_through", "network", "ekf_step", "replays", "terrain_maps", "reading", "scaling", "watching", "sweeping")

if __name__ == "__main__":
    print("| Work | Peer | Result | Target | Met |\n|---|---|---|---|---|", flush=True)
    for name in sys.argv[1:] or NAMES:
        for row in importlib.import_module(name).rows():
            print(
                "|",
                " | ".join([*row[:4], {True: "yes", False: "**no**", None: ""}[row.met and bool(row.met)]]),
                "|",
                flush=True,
            )
