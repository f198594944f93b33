"""Conditionally independent local maps (Ribas, section 5, after Piniés and Tardós).

When a map closes, its landmarks leave the filter, and a frozen copy of all other states stays behind as the link.
Given the link, the closed map is independent of all that follows, so later knowledge can be carried back exactly.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from leadline.navigation.arrays import Floats, Indices
from leadline.navigation.estimators.state import State
from leadline.navigation.rows import Shelf

Key = tuple[int, int]
"""A landmark's number and one of its states; or for a link, -1 less the number of its map, and the state's index."""


class Joint(NamedTuple):
    x: Floats
    P: Floats
    blocks: dict[int, Indices]


class LocalMaps:
    def __init__(self, state: State) -> None:
        self._state = state
        self._closed, self._names = Shelf(), Shelf()
        self._link: dict[Key, int] = {}
        self._link_block: Indices | None = None

    def __len__(self) -> int:
        return len(self._closed) + 1

    def _keys(self, landmarks: Mapping[int, Indices]) -> tuple[dict[Key, int], list[int]]:
        """The name of each state of the open map, and the states that are neither landmarks nor its link."""
        keys = self._link | {(name, k): i for name, block in landmarks.items() for k, i in enumerate(block.tolist())}
        others = sorted(set(self._state.in_use()) - set(keys.values()))
        return keys | {(-len(self), i): i for i in others}, others

    def close(self, landmarks: Mapping[int, Indices], leaving: list[int]) -> None:
        """Start a new map without the landmarks `leaving`. Those that stay must stay until the next close."""
        state = self._state
        keys, others = self._keys(landmarks)
        self._closed.add(state.packed())
        self._names.add(np.array([(*key, index) for key, index in keys.items()]))
        for block in [*(landmarks[name] for name in leaving), self._link_block]:
            if block is not None:
                state.remove(block)
        self._link_block = state.clone(others)
        pairs = zip(others, self._link_block.tolist(), strict=True)
        self._link = {(-len(self._closed), i): clone for i, clone in pairs}

    def join(self, landmarks: Mapping[int, Indices], most: int) -> Iterator[Joint]:
        """Every landmark of every map, given all measurements, the newest maps first.

        The joint covariance grows with the square of the map, so it comes in parts of about `most` states.
        """
        names = {key: i for key, i in self._keys(landmarks)[0].items() if key in self._link or key[0] in landmarks}
        keys, rows = list(names), list(names.values())
        x, P = self._state.x[rows], self._state.P[np.ix_(rows, rows)]
        for number, (packed, named) in reversed(
            list(enumerate(zip(self._closed.all(), self._names.all(), strict=True)))
        ):
            closed = self._state.unpacked(packed)
            own = {(name, k): index for name, k, index in named.astype(int).reshape(-1, 3).tolist()}
            if len(keys) > most:
                yield _joint(keys, x, P, [row for row, key in enumerate(keys) if key not in own])
                keys, x, P = _only(keys, x, P, [row for row, key in enumerate(keys) if key in own])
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
            keys, x, P = _only(keys, x, P, [row for row, key in enumerate(keys) if key[0] != -1 - number])
        yield _joint(keys, x, P, list(range(len(keys))))


def _only(keys: list[Key], x: Floats, P: Floats, rows: list[int]) -> tuple[list[Key], Floats, Floats]:
    return [keys[row] for row in rows], x[rows], P[np.ix_(rows, rows)]


def _joint(keys: list[Key], x: Floats, P: Floats, rows: list[int]) -> Joint:
    keys, x, P = _only(keys, x, P, rows)
    blocks: dict[int, list[int]] = {}
    for row, (name, _) in enumerate(keys):
        blocks.setdefault(name, []).append(row)
    return Joint(x, P, {name: np.array(block) for name, block in blocks.items()})


def _gain(cross: Floats, link: Floats) -> Floats:
    """cross / link. The link's covariance can be singular, and its units differ by many orders."""
    scale = np.sqrt(np.maximum(link.diagonal(), 1e-30))
    inverse = np.linalg.pinv(link / np.outer(scale, scale), rcond=1e-11, hermitian=True)
    return np.asarray(cross / scale @ inverse / scale)
