"""Seeded dives with one fault or none: is the estimate ever confidently wrong, and is the fault named?

python benchmarks/studies/faults.py [--dives N] [--kind KIND] [--scenarios NAME...] [--first-seed N] [--verbose]

Errors are Mahalanobis distances from the truth, with no alignment. A fault that can never be seen is counted, and
otherwise judged only on the time spent unconverged. The exit status is 1 if the total misses a target.
"""

import argparse
import json
import math
import sys
from dataclasses import dataclass, field

import numpy as np
from common import SCRATCH, places, table
from scipy.stats import chi2

import leadline
from leadline.simulation.faults import FAULTS, kinds_for
from leadline.simulation.sensors import Interrogator

GRAPHS = {
    "dive": ("fused-nav", {}),
    "dive-beacons": (
        "beacon-tracking",
        {"beacons": "{log}/../given/beacons.csv", "turnaround": Interrogator.TURNAROUND},
    ),
    "seabed": ("terrain-nav", {"map": "{log}/../truth/seabed.tif"}),
    "pen": ("wall-slam", {}),
    "jetty": ("wall-slam", {}),
    "harbour": ("wall-slam", {}),
}
WRONG, ELLIPSE = 4.0**2, chi2.ppf(0.95, 2)
ANGLES = ("heading_offset", "mounting")
SHARES = {
    "wrong": ("Converged, beyond 4 sigma", "under 0.1%", lambda share: share < 0.001),
    "causal": ("In the 95% ellipse, causal", "90 to 99%", lambda share: 0.9 <= share <= 0.99),
    "smoothed": ("Smoothed", "90 to 99%", lambda share: 0.9 <= share <= 0.99),
    "unconverged": ("Unconverged", "", lambda share: True),
    "right": ("Right first diagnosis", "95%", lambda share: share >= 0.95),
    "alarm": ("Diagnosis when sound", "under 2%", lambda share: share < 0.02),
}


@dataclass
class Verdict:
    """`flags` has, for each of SHARES that applies, a truth value for each row or one for the dive."""

    scenario: str
    seed: int
    fault: dict
    error: str
    diagnoses: list = field(default_factory=list)
    flags: dict = field(default_factory=dict)
    delay: float | None = None


def nees(track, truth):
    miss = places(track) - np.interp(track["t"], truth["t"], places(truth))
    nn, ne, ee = (track[name].astype(float) for name in ("var_north", "cov_north_east", "var_east"))
    with np.errstate(divide="ignore", invalid="ignore"):
        squared = (ee * miss.real**2 - 2 * ne * miss.real * miss.imag + nn * miss.imag**2) / (nn * ee - ne**2)
    return np.where(squared >= 0, squared, np.inf)


def is_right(diagnoses, expected):
    if not diagnoses:
        return False
    first = diagnoses[0]
    if first["code"] not in expected["code"].split("|") or first["about"] != expected["about"]:
        return False
    if expected["value"] is None or first.get("value") is None:
        return expected["value"] is None
    error = first["value"] - expected["value"]
    return abs(math.remainder(error, math.tau) if first["code"] in ANGLES else error) <= expected["within"]


def judge(scenario, row, folder):
    fault = json.loads((folder / "truth/fault.json").read_text())
    verdict = Verdict(scenario, row["dive"], fault, row["error"] if row["status"] != "ok" else "")
    if not verdict.error:
        verdict.diagnoses = json.loads((folder / "summary.json").read_text()).get("diagnoses", [])
    if fault["diagnosis"] == "none":
        verdict.flags["alarm"] = [bool(verdict.diagnoses)]
    elif fault["diagnosis"] != "any":
        verdict.flags["right"] = [is_right(verdict.diagnoses, fault["diagnosis"])]
    if verdict.error:
        return verdict
    truth, track = table(folder / "truth", "trajectory"), table(folder, "trajectory")
    verdict.flags["unconverged"] = track["converged"] == 0
    if fault["seen"] is None:
        return verdict
    track = track[track["t"] >= fault["seen"]]
    squared, converged = nees(track, truth), track["converged"] == 1
    verdict.flags["wrong"] = squared[converged] > WRONG
    verdict.flags["causal"] = squared <= ELLIPSE
    verdict.flags["smoothed"] = nees(table(folder, "smoothed"), truth) <= ELLIPSE
    if fault["kind"] != "none" and len(track):
        honest = track["t"][~converged | (squared <= WRONG)]
        verdict.delay = honest[0] - fault["seen"] if len(honest) else math.inf
    return verdict


def fly(dives, kind, first_seed, workers, scenarios):
    """The scenarios that the kind fits share the dives, and each counts its seeds from the first."""
    scenarios = [name for name in scenarios if kind == "any" or kind in kinds_for(name)]
    for number, scenario in enumerate(scenarios[:dives]):
        (graph, params), out = GRAPHS[scenario], SCRATCH / scenario
        rows = leadline.sweep(
            graph,
            out=out,
            params=params,
            simulate=scenario,
            dives=len(range(number, dives, len(scenarios))),
            align=False,
            workers=workers,
            report=False,
            fault=kind,
            first_seed=first_seed,
        )
        for row in rows:
            if row.get("folder") and (out / row["folder"] / "truth/fault.json").exists():
                yield judge(scenario, row, out / row["folder"])
            else:
                unknown = {"kind": "unknown", "size": 0, "unit": "", "onset": 0, "seen": 0, "diagnosis": "any"}
                yield Verdict(scenario, row["dive"], unknown, row.get("error") or row["status"])


def shares(verdicts):
    pooled = {name: np.concatenate([one.flags.get(name, []) for one in verdicts]) for name in SHARES}
    return {name: flags.mean() for name, flags in pooled.items() if len(flags)}


def percent(name, share):
    return f"{share:.2%}" if name == "wrong" else f"{share:.1%}"


def table_row(label, verdicts):
    found, delays = shares(verdicts), [one.delay for one in verdicts if one.delay is not None]
    cells = [label, len(verdicts), sum(one.fault["seen"] is None for one in verdicts)]
    cells += [percent(name, found[name]) if name in found else "-" for name in SHARES]
    return [*cells, f"{np.median(delays):.1f}" if delays else "-"]


def misses(verdict):
    """One dive's errors are correlated, so lying wholly inside the ellipse is no miss."""
    found = shares([verdict])
    missed = [f"FAILED: {verdict.error}"] if verdict.error else []
    if found.get("wrong", 0) >= 0.001:
        missed.append(f"beyond 4 sigma {found['wrong']:.1%}")
    missed += [f"{name} inside {found[name]:.0%}" for name in ("causal", "smoothed") if found.get(name, 1) < 0.9]
    if found.get("right") == 0:
        missed.append(f"expected {named(verdict.fault['diagnosis'])}")
    if found.get("alarm"):
        missed.append("false alarm")
    return missed


def named(diagnosis):
    value = diagnosis.get("value")
    return f"{diagnosis['code']}({diagnosis['about']}{'' if value is None else f', {value:.3g}'})"


def describe(verdict):
    fault, (graph, params) = verdict.fault, GRAPHS[verdict.scenario]
    out = f"{verdict.scenario}-{fault['kind']}-{verdict.seed}"
    sets = "".join(f" --set {name}={value}".replace("{log}/..", out) for name, value in params.items())
    seen = "never seen" if fault["seen"] is None else f"seen at {fault['seen']:.0f} s"
    size = f" of {fault['size']:.3g} {fault['unit']}" if fault["unit"] else ""
    return (
        f"- seed {verdict.seed}, {fault['kind']}{size} from {fault['onset']:.0f} s, {seen}: "
        f"{'; '.join(misses(verdict))}. Diagnosed {', '.join(map(named, verdict.diagnoses)) or 'nothing'}. "
        f"`leadline simulate {verdict.scenario} --seed {verdict.seed} --fault {fault['kind']} --out {out} && "
        f"leadline replay {graph} {out}/log{sets} --out {out}/run`"
    )


def study(dives, kind, first_seed, workers, verbose, scenarios):
    verdicts = list(fly(dives, kind, first_seed, workers, scenarios))
    by_kind = {name: [one for one in verdicts if one.fault["kind"] == name] for name in (*FAULTS, "unknown")}
    head = ["Fault", "Dives", "Never seen", *(title for title, _, _ in SHARES.values()), "Median time to detect (s)"]
    rows = [head, ["---"] * len(head), *(table_row(name, some) for name, some in by_kind.items() if some)]
    rows += [table_row("**All**", verdicts), ["Target", "", "", *(target for _, target, _ in SHARES.values()), ""]]
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |")
    if failed := [one for one in verdicts if one.error]:
        print(f"\n{len(failed)} runs failed, and their rows are not counted: {failed[0].error}")
    if verbose:
        print("", *(describe(one) for some in by_kind.values() for one in some if misses(one)), sep="\n")
    return not failed and all(SHARES[name][2](share) for name, share in shares(verdicts).items())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--dives", type=int, default=320, metavar="N")
    parser.add_argument("--kind", choices=["any", *FAULTS], default="any")
    parser.add_argument("--scenarios", nargs="+", choices=GRAPHS, default=list(GRAPHS))
    parser.add_argument("--first-seed", type=int, default=0, metavar="N")
    parser.add_argument("--workers", type=int, metavar="N", help="by default, one for each core")
    parser.add_argument("--verbose", action="store_true", help="print a line for each dive that misses a target")
    arguments = parser.parse_args()
    if arguments.dives < 1:
        parser.error("--dives must be at least 1")
    sys.exit(not study(**vars(arguments)))
