# the sample, shrunk toward a target by a fixed weight or by 'rblw'
name: shrinkage
weight: ${tuned:weight,0.01}
target: ${tuned:target,diagonal}
length: ${tuned:length,1.0}
nugget: ${tuned:nugget,0.1}
