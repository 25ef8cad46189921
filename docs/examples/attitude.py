"""A body's attitude, from a gyroscope and an accelerometer. As a script, it makes a record."""

import numpy as np
from scipy.spatial.transform import Rotation

GRAVITY = 9.81
GYRO_NOISE = 0.003
BIAS = (0.02, -0.03, 0.01)


class Attitude:
    """A unit quaternion, and the gyroscope's unknown bias. The gyroscope drives the model."""

    state_names = ("qx", "qy", "qz", "qw", "bias_x", "bias_y", "bias_z")
    input_names = ("gyro_x", "gyro_y", "gyro_z")
    observation_names = ("acc_x", "acc_y", "acc_z")

    def initial_ensemble(self, members, rng):
        tilts = Rotation.from_rotvec(rng.normal(0, [0.3, 0.3, 0.05], (members, 3)))
        return np.hstack([tilts.as_quat(), rng.normal(0, 0.03, (members, 3))])

    def forecast(self, ensemble, start, stop, rng, inputs):
        rates = np.array([inputs[name] for name in self.input_names]) - ensemble[:, 4:]
        turns = rng.normal(rates * (stop - start), GYRO_NOISE * np.sqrt(stop - start))
        turned = Rotation.from_quat(ensemble[:, :4]) * Rotation.from_rotvec(turns)
        return np.hstack([turned.as_quat(), ensemble[:, 4:]])

    def constraints(self, ensemble):
        return np.square(ensemble[:, :4]).sum(axis=1, keepdims=True) - 1

    def observe(self, ensemble):
        return Rotation.from_quat(ensemble[:, :4]).apply([0, 0, GRAVITY], inverse=True)


def simulate(path, seconds=30, step=0.05):
    """Write what the sensors of a tumbling body read; return its true quaternions."""
    rng, times = np.random.default_rng(1), np.arange(0, seconds, step)
    rates = 0.8 * np.sin(times[:, None] * [0.7, 0.4, 0.25] + [0, 1, 2])
    attitudes = [Rotation.from_rotvec([0.3, -0.2, 0])]
    for rate in rates[:-1]:
        attitudes.append(attitudes[-1] * Rotation.from_rotvec(rate * step))
    truth = np.array([attitude.as_quat() for attitude in attitudes])
    gyroscope = rng.normal(rates + BIAS, GYRO_NOISE / np.sqrt(step))
    accelerometer = rng.normal(Attitude().observe(truth), 0.3)
    header = ",".join(["time", *Attitude.input_names, *Attitude.observation_names])
    np.savetxt(path, np.column_stack([times, gyroscope, accelerometer]), "%.5f", ",", header=header)
    return truth


if __name__ == "__main__":
    simulate("imu.csv")
