# Loaded before each peer's script, in a folder that holds its tables and settings.
source("settings.R")

read_table <- function(name) {
  columns <- readLines(paste0(name, ".names"))
  path <- paste0(name, ".values")
  values <- readBin(path, "double", file.size(path) / 8)
  as.data.frame(matrix(values, ncol = length(columns), dimnames = list(NULL, columns)))
}

# `answer` is evaluated here, so that it alone is timed.
report <- function(answer) {
  seconds <- system.time(force(answer))[["elapsed"]]
  writeBin(c(seconds, as.double(answer)), "result")
}
