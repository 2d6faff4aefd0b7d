# Times unmarked on the tables that benchmarks/occupancy.py wrote, and prints one line for each:
# the case, CPU seconds, and -2 log-likelihood.
suppressMessages(library(unmarked))
arguments <- commandArgs(trailingOnly = TRUE)
table <- function(name) read.csv(file.path(arguments[1], paste0(name, ".csv")))
columns <- function(data, prefix) as.matrix(data[grep(paste0("^", prefix, "_?[0-9]"), names(data))])

timed <- function(name, fit, times = 1) {
  seconds <- system.time(for (i in seq_len(times)) result <- fit())
  cat(name, seconds[["user.self"]] + seconds[["sys.self"]], 2 * result@negLogLike, "\n")
}

ponds <- unmarkedFrameOccu(columns(table("ponds"), "y"))
invisible(occu(~1 ~ 1, ponds))
timed("ponds", function() occu(~1 ~ 1, ponds), 1000)

large <- table("large")
timed("large", function() {
  frame <- unmarkedFrameOccu(columns(large, "y"), large["elev"], list(wind = columns(large, "wind")))
  occu(~wind ~ elev, frame)
})

seasons <- table("seasons")
y <- columns(seasons, "y")
count <- ncol(y) / 3
season <- data.frame(season = factor(rep(seq_len(count), nrow(y))))
frame <- function() {
  unmarkedMultFrame(y, seasons[c("elev", "forest")], numPrimary = count, yearlySiteCovs = season)
}
invisible(colext(~1, ~1, ~1, ~1, frame()))
timed("constant", function() colext(~1, ~1, ~1, ~1, frame()))
timed("by_season", function() colext(~1, ~season, ~season, ~season, frame()))
timed("by_site", function() {
  colext(~ scale(elev) + scale(forest), ~ scale(forest), ~ scale(forest), ~season, frame())
})
