"""Motion models. Each moves the mean in place and gives its Jacobian and noise, for the indices in its docstring."""

import math

from leadline.navigation.arrays import Floats, Indices
from leadline.navigation.jit import kernel


@kernel("c16(f8[::1], i8[::1], f8[:,::1], f8[:,::1], f8, f8, f8, f8[::1], f8, f8)", allocates=False)
def odometry_step(
    x: Floats,
    indices: Indices,
    F: Floats,
    Q: Floats,
    forward: float,
    starboard: float,
    turn: float,
    turn_terms: Floats,
    sigma: float,
    sigma_turn: float,
) -> complex:
    """Translate, then turn by turn - turn_terms . calibration. Gives the displacement.

    Indices: north, east, heading; speed scale, then one calibration state for each term.
    """
    scale, heading = math.exp(x[indices[3]]), x[indices[2]]
    north = scale * (forward * math.cos(heading) - starboard * math.sin(heading))
    east = scale * (forward * math.sin(heading) + starboard * math.cos(heading))
    F[0, 0], F[0, 2], F[0, 3] = 1.0, -east, north
    F[1, 1], F[1, 2], F[1, 3] = 1.0, north, east
    F[2, 2] = 1.0
    for term in range(len(turn_terms)):
        F[2, 4 + term] = -turn_terms[term]
        turn -= turn_terms[term] * x[indices[4 + term]]
    Q[0, 0] = Q[1, 1] = sigma**2
    Q[2, 2] = sigma_turn**2
    x[indices[0]] += north
    x[indices[1]] += east
    x[indices[2]] += turn
    return complex(north, east)


@kernel("c16(f8[::1], i8[::1], f8[:,::1], f8[:,::1], f8, f8, f8, f8, f8)", allocates=False)
def constant_velocity_step(
    x: Floats,
    indices: Indices,
    F: Floats,
    Q: Floats,
    dt: float,
    roll: float,
    pitch: float,
    acceleration: float,
    turn_acceleration: float,
) -> complex:
    """Hold the body velocity and the turn rate for dt, under white acceleration. Gives the displacement.

    Indices: north, east, depth, heading, forward, starboard, down, turn rate; speed scale.
    """
    heading, scale = x[indices[3]] + 0.5 * dt * x[indices[7]], math.exp(x[indices[8]])
    sr, cr, sp, cp = math.sin(roll), math.cos(roll), math.sin(pitch), math.cos(pitch)
    sh, ch = math.sin(heading), math.cos(heading)
    world_R_body = (
        (ch * cp, ch * sp * sr - sh * cr, ch * sp * cr + sh * sr),
        (sh * cp, sh * sp * sr + ch * cr, sh * sp * cr - ch * sr),
        (-sp, cp * sr, cp * cr),
    )
    q, q_turn = acceleration**2, turn_acceleration**2
    for a in range(8):
        F[a, a] = 1.0
    for a in range(3):
        moved = 0.0
        for b in range(3):
            # Depth is left unscaled: against a pressure sensor, noise in the velocity would pass for a scale error.
            F[a, 4 + b] = (scale if a < 2 else 1.0) * dt * world_R_body[a][b]
            moved += F[a, 4 + b] * x[indices[4 + b]]
            Q[a, 4 + b] = Q[4 + b, a] = q * dt**2 / 2 * world_R_body[a][b]
        F[a, 8] = moved if a < 2 else 0.0
        x[indices[a]] += moved
        Q[a, a], Q[4 + a, 4 + a] = q * dt**3 / 3, q * dt
    north, east = F[0, 8], F[1, 8]
    F[0, 3], F[0, 7] = -east, -east * dt / 2
    F[1, 3], F[1, 7] = north, north * dt / 2
    F[3, 7] = dt
    x[indices[3]] += dt * x[indices[7]]
    Q[3, 3], Q[7, 7] = q_turn * dt**3 / 3, q_turn * dt
    Q[3, 7] = Q[7, 3] = q_turn * dt**2 / 2
    return complex(north, east)
