"""The two passes over the velocities in a step of Bramble and Pasciak's iteration."""

from hpflow.arrays import Floats
from hpflow.kernels.jit import summing_kernel


@summing_kernel
def turn(
    d: Floats,
    t: Floats,
    b: Floats,
    z: Floats,
    image: Floats,
    r: Floats,
    beta: float,
    guess: float,
    scale: float,
) -> float:
    """The next direction d, its image t, and the guessed residual b. Clears `image`."""
    total = 0.0
    for i in range(len(d)):
        d[i] = new_d = z[i] + beta * d[i]
        t[i] = new_t = image[i] + beta * t[i]
        b[i] = scale * (r[i] - guess * new_t)
        total += new_t * (z[i] - guess * new_d)
        image[i] = 0
    return total


@summing_kernel
def advance(
    u: Floats,
    r: Floats,
    z: Floats,
    d: Floats,
    t: Floats,
    y: Floats,
    step: float,
    share: float,
    scale: float,
) -> float:
    """Take the step, given `scale` y, which is Q times the guessed residual. Returns z . r."""
    total = 0.0
    for i in range(len(u)):
        u[i] += step * d[i]
        r[i] = new_r = r[i] - step * t[i]
        z[i] = new_z = (1 - share) * z[i] + share * scale * y[i]
        total += new_z * new_r
    return total
