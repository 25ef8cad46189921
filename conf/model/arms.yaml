# @package _global_
# a laboratory's double pendulum in angles: 4 variables, known energy
model:
  name: arms
  damping: 0.0
  step: 0.005

members: ${members:20}
published: {cycles: 600, spinup: 50}
observations: {interval: 0.1, variance: 0.01}

tuning:
  etkf: &kalman {inflation: 1.02, rotate: true}
  etkfp: *kalman
  etkfa: *kalman
  vfp: &flow {inflation: 1.01, rotate: true, window: 4}
  vfpstab: *flow
  vfpdae: *flow
