# Records the answers of lavaan (Rosseel 2012) and semTools (Jorgensen and others 2022) in bfi_extended.json.
# Needs the R packages lavaan, semTools and jsonlite.
# Run from the repository's root: Rscript tests/ordinal/reference/generate_extended.R
suppressMessages({library(lavaan); library(semTools); library(jsonlite)})
bundled <- function(name) read.csv(sprintf("pyro_sshmc/examples/data/%s.csv", name))

# tests/ordinal/support.py builds the same table.
survey <- cbind(bundled("bfi"), bundled("bfi_people"))[1:700, ]
survey <- transform(survey, female = 1 * (gender == "female"), band = ifelse(age < 22, "young", ifelse(age < 33, "middle", "old")),
  tense = N4 + N5 / 2, low = 10 * N3 - E4, tidy = C1 + C2 + C3 / 3, A1 = 1 * (A1 > 2))
for (name in c("A2", "A3", "A5", "E1", "E2", "E4", "N1", "N2")) survey[[name]] <- ceiling(survey[[name]] / 2)
survey$E3 <- pmin(pmax(survey$E3, 2), 5)
for (j in 1:4) survey[(1:700 + 3 * j) %% 11 == 0, c("A3", "E2", "tense", "low")[j]] <- NA
items <- c("A1", "A2", "A3", "A5", "E1", "E2", "E3", "E4", "N1", "N2")

case <- function(model, ..., ordered = items, after = c()) list(model = model, options = list(ordered = ordered, ...), after = as.list(after))
two <- "A =~ A2 + A3 + A5; E =~ E4 + E1 + E2 + E3"
mixed <- "N =~ N1 + tense + N2 + low; E =~ E4 + E1 + E2 + E3"
other <- "N =~ N1 + tense + N2 + low; A =~ A2 + A3 + A5"
plus <- function(...) paste(..., sep = "\n")
strong <- c("thresholds", "loadings")
# lavaan's scores and semTools's coefficients are recorded only where they do not depend on the parameterisation
# or on the order of the groups, and no numeric indicator has a correlated error.
# tests/ordinal/test_after_the_fit.py checks the other cases.
everything <- c("indices", "scores", "reliability")
cases <- list(
  plain = case(plus(two, "A =~ A1"), ordered = TRUE, missing = "pairwise", after = everything),
  cross_loading = case(plus(two, "A =~ E4; E1 ~~ E2"), after = everything),
  bifactor = case("G =~ E4 + E1 + E2 + E3 + A2 + A3 + A5 + A1; A =~ A2 + A3 + A5 + A1", orthogonal = TRUE, std.lv = TRUE, after = everything),
  second_order = case(plus(two, "N =~ N1 + N2 + tense; G =~ A + E + N"), after = c("indices", "scores")),
  numeric = case(mixed, after = c("indices", "scores")),
  numeric_pairwise = case(mixed, missing = "pairwise", after = "scores"),
  numeric_wls = case(plus(mixed, "tense ~~ low"), estimator = "WLS"),
  numeric_ulsmv = case("N =~ N1 + tense + N2 + tidy", estimator = "ULSMV"),
  single_numeric = case(plus(two, "C =~ tidy")),
  covariates = case(plus(two, "A =~ A1; A + E ~ female + age + education"), ordered = TRUE, after = c("indices", "scores")),
  covariates_pairwise = case(plus(mixed, "N ~ a*age + female; E ~ b*N + c*age; N1 ~ female; tidy ~ E + education",
    "indirect := a*b; ratio := (c + indirect) / b; size := sqrt(a^2 + exp(-b))"), missing = "pairwise", after = "indices"),
  covariates_theta = case(plus(two, "E ~ A + age; A ~ female"), parameterization = "theta", estimator = "WLSM", after = "indices"),
  ordered_covariate = case("E =~ E4 + E1 + E2; E ~ A1 + age"),
  random_predictors = case("E =~ E4 + E1 + E2; E ~ tidy + N1 + age; tidy ~~ N1 + age; N1 ~~ age", parameterization = "theta"),
  random_variances = case("E =~ E4 + E1 + E2; E ~ tidy + age; tidy ~~ tidy; age ~~ age"),
  paths = case("tidy ~ age + female; E1 ~ tidy + female; E2 ~ tidy", parameterization = "theta", after = "indices"),
  probit = case("E3 ~ age + female"),
  thresholds = case(plus(two, "A2 | 0*t1 + 1*t2; A2 ~*~ NA*A2; A2 ~ NA*1; E1 | k*t1; E2 | k*t1; E4 | -1*t1; E ~ 1"), after = "indices"),
  equal = case("A =~ A2 + A3 + equal('A=~A3')*A5; E =~ E4 + E1 + E2 + E3", orthogonal = TRUE, after = "indices"),
  configural = case(two, group = "gender", after = c("indices", "reliability")),
  metric = case(two, group = "gender", group.equal = "loadings", std.lv = TRUE),
  scalar = case(two, group = "gender", group.equal = strong, after = "indices"),
  partial = case(two, group = "gender", group.equal = strong, group.partial = c("E =~ E1", "E3|t1")),
  three_configural = case(other, group = "band", missing = "pairwise", parameterization = "theta"),
  three_scalar = case(other, group = "band", missing = "pairwise", parameterization = "theta", group.equal = c("loadings", "intercepts"), after = "indices"),
  three_strict = case(other, group = "band", missing = "pairwise", parameterization = "theta", group.equal = c(strong, "residuals")),
  three_structural = case(other, group = "band", missing = "pairwise", parameterization = "theta",
    group.equal = c(strong, "residuals", "means", "lv.variances", "lv.covariances")),
  mean_configural = case(two, group = "band", estimator = "WLSM"),
  mean_scalar = case(two, group = "band", estimator = "WLSM", group.equal = strong),
  uls_configural = case(two, group = "gender", estimator = "ULSMV", parameterization = "theta"),
  uls_scalar = case(two, group = "gender", estimator = "ULSMV", parameterization = "theta", group.equal = strong),
  group_modifiers = case("A =~ A2 + c(l, l)*A3 + c(NA, 1)*A5; E =~ E4 + E1 + E2; E ~ c(b1, b2)*A + age; A ~ c(g, g)*age; gap := b1 - b2", group = "gender")
)
ladders <- list(c("configural", "metric"), c("configural", "scalar"), c("partial", "scalar"), c("three_configural", "three_scalar"),
  c("three_scalar", "three_strict"), c("three_strict", "three_structural"), c("mean_configural", "mean_scalar"), c("uls_configural", "uls_scalar"))

fit <- function(case) {
  if (!isTRUE(case$options$ordered)) case$options$ordered <- intersect(items, lavNames(lavaanify(gsub("c\\([^)]*\\)\\*", "", case$model))))
  do.call("cfa", c(list(case$model, survey), case$options), envir = globalenv())
}
fits <- lapply(cases, fit)
named <- function(table) paste0(table$lhs, table$op, table$rhs, "@", if (is.null(table$group)) 1 else table$group)
each_group <- function(x) if (is.list(x) && !is.data.frame(x)) unname(x) else list(x)
record <- function(name) {
  result <- fits[[name]]
  after <- cases[[name]]$after
  table <- parameterEstimates(result)
  standardised <- standardizedSolution(result)
  out <- c(cases[[name]][c("model", "options")], list(n = nobs(result), converged = lavInspect(result, "converged"), names = named(table),
    est = table$est, se = table$se, std = standardised$est.std, std_se = standardised$se, measures = as.list(fitMeasures(result)),
    r_squared = lapply(each_group(lavInspect(result, "rsquare")), as.list)))
  if ("indices" %in% after) {
    indices <- modindices(result)
    out$indices <- list(names = named(indices), mi = indices$mi, epc = indices$epc, sepc_all = indices$sepc.all)
  }
  if ("scores" %in% after) out$scores <- unname(lavPredict(result)[1:20, ])
  if ("reliability" %in% after) {
    by_row <- function(table) as.vector(t(as.matrix(if (is.data.frame(table)) table[-1] else t(table))))
    out$reliability <- list(omega = by_row(compRelSEM(result)), omega_latent = by_row(compRelSEM(result, ord.scale = FALSE)),
      alpha = by_row(compRelSEM(result, tau.eq = TRUE, ord.scale = FALSE)), ave = by_row(AVE(result)))
  }
  out
}
compare <- function(pair) {
  test <- lavTestLRT(fits[[pair[1]]], fits[[pair[2]]])[2, ]
  list(fits = pair, chisq = test[["Chisq diff"]], df = test[["Df diff"]])
}
write_json(list(lavaan = as.character(packageVersion("lavaan")), semTools = as.character(packageVersion("semTools")),
  fits = sapply(names(cases), record, simplify = FALSE), differences = lapply(ladders, compare)),
  "tests/ordinal/reference/bfi_extended.json", digits = I(7), auto_unbox = TRUE, na = "null")
