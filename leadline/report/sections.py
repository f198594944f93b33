"""The parts of the page, besides its pictures, that the report and the monitor share."""

import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from leadline.replay.run import Run
from leadline.report.html import paragraph, table
from leadline.report.summary import diagnosis_title


def sections(run: Run, diagnoses: Sequence[dict[str, Any]], warnings: Iterable[str], has_ended: bool) -> dict[str, str]:
    """As markup, by their places in viewer.html."""
    return {
        "diagnoses": "".join(map(_diagnosis, diagnoses)),
        "warnings": "".join(paragraph(warning, "warning") for warning in warnings),
        "calibrations": _calibrations(run, diagnoses) if has_ended else "",
    }


def _diagnosis(diagnosis: dict[str, Any]) -> str:
    text, _, words = diagnosis["text"].removesuffix("`").rpartition(" `--")
    if not (text and diagnosis["text"].endswith("`")):
        text, words = diagnosis["text"], ""
    line = f" <code>--{escape(words)}</code>" if words else ""
    return f'<p class="diagnosis"><b>{escape(diagnosis_title(diagnosis))}</b><br>{escape(text)}{line}</p>'


def _to_its_sigma(value: float, sigma: float) -> tuple[str, str]:
    """Both, with the decimals that give the sigma two digits."""
    decimals = min(max(1 - math.floor(math.log10(sigma)), 0), 9) if 0 < sigma < math.inf else 5
    return f"{value:z.{decimals}f}", f"{sigma:.{decimals}f}"


def _calibrations(run: Run, diagnoses: Sequence[dict[str, Any]]) -> str:
    calibrations = run.runtime.calibrations()
    if not calibrations:
        return ""
    rows = [(c["sensor"], c["name"], c["unit"], *_to_its_sigma(c["value"], c["sigma"])) for c in calibrations]
    markup = "<h2>Calibrations</h2>" + table(("sensor", "calibration", "unit", "value", "sigma"), rows, 3)
    # Estimates made with mirrored axes hold for the mended log, so that remedy must come first.
    is_mirrored = any(one["code"] == "axes" for one in diagnoses)
    if is_mirrored or not (found := run.calibrations_as_corrections()):
        return markup
    lines = [f"{line}  # as in this run" for line in run.corrections] + found
    text = "corrections:\n" + "".join(f"  - {line}\n" for line in lines)
    return f'{markup}<button id="copy">Copy as mapping-file lines</button><pre id="corrections">{escape(text)}</pre>'
