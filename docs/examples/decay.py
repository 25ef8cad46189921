class Decay:
    state_names = ("level",)

    def __init__(self, rate=0.1):
        self.rate = rate

    def initial_ensemble(self, members, rng):
        return rng.normal(10, 2, (members, 1))

    def forecast(self, ensemble, start, stop, rng):
        noise = rng.normal(0, 0.1 * (stop - start) ** 0.5, ensemble.shape)
        return ensemble * (1 - self.rate) ** (stop - start) + noise
