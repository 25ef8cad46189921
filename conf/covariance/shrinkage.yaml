# the sample, shrunk toward a target where the members are too few, or by a given weight
name: shrinkage
weight: ${tuned:weight,auto}
target: ${tuned:target,diagonal}
length: ${tuned:length,1.0}
nugget: ${tuned:nugget,0.1}
