# @package _global_
# your own class: model.source=file.py:Class
model:
  name: custom
  source: null
  params: {}

members: ${members:40}
published: {cycles: 100, spinup: 10}
