# the sample, tapered with distance and blended with a smooth target
name: localized
radius: ${tuned:radius,auto}
weight: ${tuned:weight,0.0}
length: ${tuned:length,1.0}
nugget: ${tuned:nugget,0.1}
