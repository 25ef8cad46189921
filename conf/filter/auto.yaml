# finds the filter and the members that meet a tolerance
name: auto
tolerance: 0.2 # the worst variable's error of the mean, in posterior deviations
budget: 60 # seconds for the search
radius: ${tuned:radius,null,letkfp}
