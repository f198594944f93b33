"""Telling of diagnoses while a run goes on."""

from collections.abc import Callable, Iterable
from typing import Any

from leadline.graphs.diagnoses import COUNTED
from leadline.streams.estimates import Diagnosis

TOPIC = "diagnoses"
_MATERIAL = 0.2  # of the value last told; for a factor, of its distance from 1
_MATERIAL_COUNT = 1.0  # a count grows with every row, so it must double


class Announcer:
    """Tells when a diagnosis appears, changes materially or is withdrawn."""

    def __init__(self, send: Callable[[str, Diagnosis], None] | None, say: Callable[[str], None] | None) -> None:
        self._send, self._say = send, say
        self._told: dict[tuple[str, str], float | None] = {}

    def update(self, t: float, diagnoses: Iterable[dict[str, Any]]) -> None:
        now = {(one["code"], one["about"]): Diagnosis(t, **one) for one in diagnoses}
        for key in [key for key in self._told if key not in now]:
            del self._told[key]
            self._tell(Diagnosis(t, *key))
        for key, one in now.items():
            if key not in self._told or _differs(one, self._told[key]):
                self._told[key] = one.value
                self._tell(one)

    def _tell(self, one: Diagnosis) -> None:
        if self._send:
            self._send(TOPIC, one)
        if self._say:
            self._say(f"diagnosis {one.code} of '{one.about}': {one.text or 'withdrawn'}")


def _differs(one: Diagnosis, told: float | None) -> bool:
    if one.value is None or told is None:
        return one.value != told
    size = abs(told - 1 if one.code == "speed_scale" else told)
    return one.value != told and abs(one.value - told) >= size * (_MATERIAL_COUNT if one.code in COUNTED else _MATERIAL)
