# Records where lavaan (Rosseel 2012) ends on bifactor and small-sample fits, in hard_fits.json.
# Run from the repository's root: Rscript tests/ordinal/reference/generate_hard.R [number of fits] [file]
suppressMessages({library(lavaan); library(jsonlite)})
arguments <- c(commandArgs(TRUE), NA, NA)
count <- if (is.na(arguments[1])) 20 else as.integer(arguments[1])
bfi <- na.omit(read.csv("pyro_sshmc/examples/data/bfi.csv"))
hs <- read.csv("pyro_sshmc/examples/data/holzinger_swineford_3cat.csv")

record <- function(seed) {
  set.seed(seed)
  bifactor <- seed %% 2 == 1
  from_bfi <- seed %% 5 != 0
  table <- if (from_bfi) bfi else hs
  blocks <- if (from_bfi) lapply(sample(c("A", "C", "E", "N", "O"), 3), function(f) paste0(f, sort(sample(5, sample(3:5, 1)))))
    else split(names(hs), rep(1:3, each = 3))
  lines <- sapply(1:3, function(k) paste0("f", k, " =~ ", paste(blocks[[k]], collapse = " + ")))
  if (bifactor) lines <- c(paste("g =~", paste(unlist(blocks), collapse = " + ")), lines)
  size <- min(nrow(table), sample(if (bifactor) c(150, 300, 600) else c(40, 60, 100), 1))
  first <- sample(nrow(table) - size + 1, 1)
  options <- list(orthogonal = bifactor, std.lv = seed %% 4 < 2, parameterization = if (seed %% 7 == 0) "theta" else "delta")
  model <- paste(lines, collapse = "\n")
  fit <- suppressWarnings(do.call("cfa", c(list(model, table[first - 1 + 1:size, ], ordered = TRUE, se = "none", test = "standard",
    baseline = FALSE, control = list(iter.max = 500)), options)))
  estimates <- coef(fit)
  list(data = if (from_bfi) "bfi" else "hs3", first = first, size = size, model = model, options = options,
    converged = lavInspect(fit, "converged"), chisq = 2 * size * fit@optim$fx, largest = max(abs(estimates)))
}
write_json(lapply(seq_len(count), record), if (is.na(arguments[2])) "tests/ordinal/reference/hard_fits.json" else arguments[2],
  digits = I(7), auto_unbox = TRUE, na = "null")
