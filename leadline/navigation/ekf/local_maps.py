"""Conditionally independent local maps (Ribas, section 5, after Piniés and Tardós).

When a map closes, its landmarks leave the filter, and a frozen copy of all other states stays behind as the link.
Given the link, the closed map is independent of all that follows, so later knowledge can be carried back exactly.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Indices
from leadline.navigation.ekf.state import State

Key = tuple[Hashable, int]


class Joint(NamedTuple):
    x: Floats
    P: Floats
    blocks: dict[Hashable, Indices]


class LocalMaps:
    def __init__(self, state: State) -> None:
        self._state = state
        self._closed: list[tuple[State, dict[Key, int]]] = []
        self._link: dict[Key, int] = {}
        self._link_block: Indices | None = None

    def __len__(self) -> int:
        return len(self._closed) + 1

    def _keys(self, landmarks: Mapping[Hashable, Indices]) -> tuple[dict[Key, int], list[int]]:
        """The name of each state of the open map, and the states that are neither landmarks nor its link."""
        keys = self._link | {(name, k): i for name, block in landmarks.items() for k, i in enumerate(block.tolist())}
        others = sorted(set(self._state._in_use()) - set(keys.values()))
        return keys | {(("link", len(self._closed)), i): i for i in others}, others

    def close(self, landmarks: Mapping[Hashable, Indices], leaving: list[Hashable]) -> None:
        """Start a new map without the landmarks `leaving`. Those that stay must stay until the next close."""
        state = self._state
        keys, others = self._keys(landmarks)
        self._closed.append((state._snapshot(), keys))
        for block in [*(landmarks[name] for name in leaving), self._link_block]:
            if block is not None:
                state.remove(block)
        self._link_block = state._clone(others)
        pairs = zip(others, self._link_block.tolist(), strict=True)
        self._link = {(("link", len(self._closed) - 1), i): clone for i, clone in pairs}

    def join(self, landmarks: Mapping[Hashable, Indices]) -> Joint:
        """Every landmark of every map, given all measurements."""
        names = {key: i for key, i in self._keys(landmarks)[0].items() if key in self._link or key[0] in landmarks}
        keys, rows = list(names), list(names.values())
        x, P = self._state.x[rows], self._state.P[np.ix_(rows, rows)]
        for number, (closed, own) in reversed(list(enumerate(self._closed))):
            shared = [row for row, key in enumerate(keys) if key in own]
            known = set(keys)
            fresh = [key for key in own if key not in known]
            a, c = [own[key] for key in fresh], [own[keys[row]] for row in shared]
            K = _gain(closed.P[np.ix_(a, c)], closed.P[np.ix_(c, c)])
            cross = K @ P[shared]
            alone = closed.P[np.ix_(a, a)] + (cross[:, shared] - closed.P[np.ix_(a, c)]) @ K.T
            x = np.append(x, closed.x[a] + K @ (x[shared] - closed.x[c]))
            P = np.block([[P, cross.T], [cross, (alone + alone.T) / 2]])
            keys += fresh
            kept = [row for row, key in enumerate(keys) if key[0] != ("link", number)]
            keys, x, P = [keys[row] for row in kept], x[kept], P[np.ix_(kept, kept)]
        blocks: dict[Hashable, list[int]] = {}
        for row, (name, _) in enumerate(keys):
            blocks.setdefault(name, []).append(row)
        return Joint(x, P, {name: np.array(block) for name, block in blocks.items()})


def _gain(cross: Floats, link: Floats) -> Floats:
    """cross / link. The link's covariance can be singular, and its units differ by many orders."""
    scale = np.sqrt(np.maximum(link.diagonal(), 1e-30))
    inverse = np.linalg.pinv(link / np.outer(scale, scale), rcond=1e-11, hermitian=True)
    return np.asarray(cross / scale @ inverse / scale)
