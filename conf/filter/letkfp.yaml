# LETKF, then a projection onto the constraints
name: letkfp
inflation: ${tuned:inflation,1.0}
rotate: ${tuned:rotate,false}
radius: ${tuned:radius,null}
metric: ${tuned:metric,curvature}
