# Writes formulas.json: a table, and the outcome and design matrix that R's lm() takes from each line of
# formulas.txt. Run it from this folder with Rscript. It needs jsonlite.
library(splines)
set.seed(1)
n <- 30
d <- data.frame(
  y = round(runif(n, 5, 20), 2), x = round(runif(n, 1, 9), 2), z = round(rnorm(n, 5), 2),
  w = round(runif(n), 2), k = sample(rep(1:5, 6)), g = rep(c("a", "b", "c"), 10),
  h = rep(rep(c("u", "v"), each = 3), 5), b = rep(c(TRUE, FALSE), each = 15),
  c = rep(c(TRUE, FALSE, FALSE, TRUE, FALSE), 6), f = factor(sample(rep(c("lo", "mid", "hi"), 10)), c("lo", "mid", "hi")),
  Sepal.Length = round(runif(n, 4, 8), 1), x.1 = round(rnorm(n), 2), `2020` = round(rnorm(n), 2),
  `CO2 (%)` = round(runif(n), 2), `CO2 ($)` = round(runif(n, 100, 900)), yield = round(runif(n, 1, 2), 2),
  check.names = FALSE
)
narrow <- c("y", "x", "z", "g", "2020")

lines <- grep("^(#|$)", readLines("formulas.txt"), invert = TRUE, value = TRUE)
cases <- vapply(lines, function(line) {
  formula <- as.formula(line)
  fit <- lm(formula, if ("." %in% all.vars(formula)) d[narrow] else d)
  matrix <- model.matrix(fit)[, -1, drop = FALSE]
  case <- list(
    formula = line, rank = fit$rank, outcome = signif(as.numeric(model.response(fit$model)), 8),
    names = I(colnames(matrix)), columns = signif(t(unname(matrix)), 8)
  )
  jsonlite::toJSON(case, auto_unbox = TRUE, digits = NA)
}, "")
writeLines(c(
  sprintf('{"version": "%s", "narrow": %s,', R.version.string, jsonlite::toJSON(narrow)),
  sprintf('"table": %s,', jsonlite::toJSON(d, dataframe = "columns", digits = NA)),
  '"cases": [', paste(cases, collapse = ",\n"), "]}"
), "formulas.json")
