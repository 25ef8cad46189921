# ETKF, then a projection onto the constraints
name: etkfp
inflation: ${tuned:inflation,1.0}
rotate: ${tuned:rotate,false}
decorrelate: ${tuned:decorrelate,false}
metric: ${tuned:metric,curvature}
window: ${tuned:window,0}
iterations: ${tuned:iterations,10}
