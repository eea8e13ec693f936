"""What is wrong with a log, decided by running the filter on rival accounts of it.

An `Account` says which settings hold and which readings are wrong. The `Examiner` filters the log
under one, and the likelihoods of two outcomes say which is better. `noise`, `offsets`, `units`,
`exclusion`, `rest` and `restarts` propose accounts, and `inquiry` decides between them.
"""
