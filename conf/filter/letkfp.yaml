# LETKF, then a projection onto the constraints
name: letkfp
inflation: ${tuned:inflation,1.0}
rotate: ${tuned:rotate,false}
decorrelate: ${tuned:decorrelate,false}
radius: ${tuned:radius,auto}
vertical_radius: null
relaxation: 0.0
metric: ${tuned:metric,curvature}
window: ${tuned:window,0}
iterations: ${tuned:iterations,10}
