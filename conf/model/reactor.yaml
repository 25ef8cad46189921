# @package _global_
# gas-phase reactor: 2 positive pressures, their sum read, a poor prior
model:
  name: reactor
  rate: 0.16
  noise: 0.001

members: ${members:40}
published: {cycles: 100, spinup: 0}
observations: {interval: 0.1, variance: 0.01}
