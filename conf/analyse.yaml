defaults:
  - _self_
  - filter: hybrid
  - network: auto
  - trainer: cpu

members: null # the forecasts' netCDF files: a pattern with * or ?, or a list
observations: null # a file of this cycle's records, or DART's obs_seq
output: null # a folder for feedback.csv and each member, at its path below the pattern's fixed part
memory: null # a file that carries what the filter has learned; read if it exists, and then replaced
predicted: null # a .npy or text file (members, records) from your own operators; for letkf and enkf

variables: null # the variables to analyse, as [temp,salt]; unset, all of them
periodic: null # the dimensions that wrap round, as [x]
scale: null # the distance that one unit of a coordinate counts for, as {depth:0.5}
mask: null # the variable that is 1 in water and 0 on land, or one for each field, as {u:mask_u}
grid: null # a netCDF file with the coordinates and masks that the members' files lack
bounds: null # the least and greatest value of a variable, as {c:[0,null]}
transforms: null # analyse a variable as its log, logit or rank: {K:log}
operators: null # for records of what is no variable: NAME: a function's _target_, with _partial_: true
columns: null # what the records' columns are called, as {value:WTMP}
reject: auto # set aside records this many sd from their forecast; auto is 5, and null is off
withhold: null # stations to predict and never assimilate: a list of names, or a share

samples: null # refuse to go on unless there are exactly this many members
seed: 0 # of the filter's random numbers, which the memory carries on
guard: false # widen the forecast when the records show a jump
width: null # hidden width of the network; unset, the filter chooses
warm_start: true # carry weights and optimiser state from cycle to cycle
workers: 1 # processes that share out the members and the tiles, for letkf and enkf
executor: null # in place of those, a _target_ that returns any concurrent.futures.Executor

read: # answers for files that can be read in more than one way
  time_column: null # the column of times, where neither its name nor its dates reveal it
  missing: null # a code for a missing value, such as -999, or a list of codes
  encoding: null # of a text file with no byte-order mark, such as cp1252
  decimal: null # point or comma
  date_order: null # dmy, mdy or ymd
  sheet: null # a workbook's sheet, by name or by number from 1
  fields: null # the variable that each of the records' fields means, as {ARGO_TEMPERATURE:temp}; null drops them
