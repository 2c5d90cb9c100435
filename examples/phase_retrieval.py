"""Phase retrieval: recover a complex signal from the intensities of its masked Fourier transforms."""

import numpy as np

import optkit

rng = np.random.default_rng(0)
signal = rng.standard_normal(64) + 1j * rng.standard_normal(64)
masks = np.exp(2j * np.pi * rng.random((8, 64)))
intensities = abs(np.fft.fft(masks * signal, norm="ortho")) ** 2


def misfit(z):
    """The value, and the gradient ∂f/∂Re + i ∂f/∂Im."""
    waves = np.fft.fft(masks * z, norm="ortho")
    errors = abs(waves) ** 2 - intensities
    return np.sum(errors**2) / 4, np.sum(masks.conj() * np.fft.ifft(errors * waves, norm="ortho"), axis=0)


result = optkit.minimize(misfit, np.ones(64, complex), jac=True)
# Intensities cannot show a phase that all entries share.
recovered = result.x * np.exp(1j * np.angle(np.vdot(result.x, signal)))
print(result.message, f"The largest error is {abs(recovered - signal).max():.0e}.")
