name: csv # metrics.csv in the run directory, one row a step
