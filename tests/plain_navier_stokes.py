"""The vorticity equation in plain NumPy, with SciPy's sine transform, on interior points."""

import numpy as np
from scipy import fft


def shifted(field):
    padded, (ny, nx) = np.pad(field, 1), field.shape
    return lambda i, j: padded[1 + j : 1 + j + ny, 1 + i : 1 + i + nx]


def laplacian(field, hx, hy):
    f = shifted(field)
    return (f(1, 0) + f(-1, 0) - 2 * field) / hx**2 + (f(0, 1) + f(0, -1) - 2 * field) / hy**2


def arakawa(stream, vorticity, hx, hy):
    """ψₓωᵧ − ψᵧωₓ, as the mean of its three second-order forms."""
    p, w = shifted(stream), shifted(vorticity)
    first = (p(1, 0) - p(-1, 0)) * (w(0, 1) - w(0, -1)) - (p(0, 1) - p(0, -1)) * (
        w(1, 0) - w(-1, 0)
    )

    def flux(a, b):
        return (
            a(1, 0) * (b(1, 1) - b(1, -1))
            - a(-1, 0) * (b(-1, 1) - b(-1, -1))
            - a(0, 1) * (b(1, 1) - b(-1, 1))
            + a(0, -1) * (b(1, -1) - b(-1, -1))
        )

    return (first + flux(p, w) - flux(w, p)) / (12 * hx * hy)


class Plain:
    def __init__(self, nx=64, ny=129):
        self.hx, self.hy = 1 / (nx + 1), 2 / (ny + 1)
        across, down = (1 - np.cos(np.pi * np.arange(1, n + 1) / (n + 1)) for n in (nx, ny))
        self.eigenvalues = 2 * across / self.hx**2 + 2 * down[:, None] / self.hy**2
        self.forcing = np.sin(np.pi * (self.hy * np.arange(1, ny + 1) - 1))[:, None]

    def stream(self, vorticity):
        return fft.idstn(fft.dstn(vorticity, 1) / self.eigenvalues, 1)

    def tendency(self, vorticity):
        stream, steps = self.stream(vorticity), (self.hx, self.hy)
        p = shifted(stream)
        wind = (p(1, 0) - p(-1, 0)) / (2 * self.hx) + self.forcing
        return (
            arakawa(stream, vorticity, *steps) + laplacian(vorticity, *steps) / 450 + wind / 0.0036
        )

    def advance(self, stream, steps, h):
        w = -laplacian(stream, self.hx, self.hy)
        for _ in range(steps):
            first = w + h * self.tendency(w)
            second = 0.75 * w + 0.25 * (first + h * self.tendency(first))
            w = w / 3 + 2 / 3 * (second + h * self.tendency(second))
        return self.stream(w)
