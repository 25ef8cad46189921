# your own class: filter.source=file.py:Class
name: custom
source: null
params: {}
inflation: ${tuned:inflation,1.0,etkf}
rotate: ${tuned:rotate,false,etkf}
decorrelate: ${tuned:decorrelate,false}
