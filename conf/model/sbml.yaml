# @package _global_
# a reaction network: model.path=file.xml
model:
  name: sbml
  path: null
  deviation: null
  noise: 0.0
  inputs: null
  tolerance: 1.0e-6

members: ${members:40}
published: {cycles: 100, spinup: 10}
