# the ensemble's own covariance
name: sample
