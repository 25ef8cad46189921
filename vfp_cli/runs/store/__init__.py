"""`run.h5`: its layout, how it is written safely, and the `Run` that reads it."""
