"""The stochastic ensemble Kalman filter (Burgers, van Leeuwen and Evensen, 1998)."""

import numpy as np


class Stochastic:
    def analyse(self, forecast, observation, manifold, rng):
        members, predicted = len(forecast), observation.predict(forecast)
        errors = observation.covariance()
        anomalies = forecast - forecast.mean(axis=0)
        predicted_anomalies = predicted - predicted.mean(axis=0)
        cross = predicted_anomalies.T @ anomalies / (members - 1)
        spread = predicted_anomalies.T @ predicted_anomalies / (members - 1)
        gain = np.linalg.solve(spread + errors, cross)
        perturbed = rng.multivariate_normal(observation.values, errors, members)
        return manifold.project(forecast + (perturbed - predicted) @ gain).ensemble
