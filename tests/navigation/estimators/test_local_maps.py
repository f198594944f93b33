import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from leadline import State
from leadline.navigation.estimators.local_maps import LocalMaps


@given(st.integers(0, 10**6))
def test_joined_local_maps_equal_one_monolithic_filter(seed):
    """A linear problem: a vehicle with a velocity and a biased sensor passes landmarks, some seen from two maps."""

    def fly(local):
        random, state = np.random.default_rng(seed), State()
        speed, bias = state.add([1.0, 0.0], [0.1, 0.5])
        maps, landmarks = LocalMaps(state), {}
        for step in range(40):
            state.predict([0, speed], None, [[1, 1], [0, 1]], [0.01, 0.001])
            for name in (step // 3, step // 3 + 1):
                z = 3 * name - step + random.normal()
                if name in landmarks:
                    state.update([*landmarks[name], 0, bias], [1, -1, 1], z, 0.3, linear=True)
                else:
                    mean = z + state.x[0] - state.x[bias]
                    landmarks[name] = state.add([mean], [0.3], indices=[0, bias], jacobian=[1, -1])
            state.update([speed, bias], [1, 1], random.normal(1, 0.3), 0.1, linear=True)
            if local and step % 7 == 6:
                leaving = [name for name in landmarks if name < step // 3]
                maps.close(landmarks, leaving)
                landmarks = {name: block for name, block in landmarks.items() if name not in leaving}
        ((x, P, blocks),) = maps.join(landmarks, 100)
        parts = {
            name: (part.x[own], part.P[own, own])
            for part in maps.join(landmarks, 6)
            for name, own in part.blocks.items()
        }
        rows = np.concatenate([blocks[name] for name in range(15)])
        np.testing.assert_allclose(np.hstack([parts[name] for name in range(15)]), [x[rows], P[rows, rows]], atol=1e-9)
        return x[rows], P[np.ix_(rows, rows)]

    for joined, monolithic in zip(fly(local=True), fly(local=False), strict=True):
        np.testing.assert_allclose(joined, monolithic, atol=1e-7)
