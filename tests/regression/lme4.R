# Writes lme4.json: estimates and standard errors by maximum likelihood. Run it from this folder with Rscript.
# It needs lme4 and jsonlite.
library(lme4)
cases <- list(
  c("radon", "log_radon ~ floor + uranium + (1 | county)", "gaussian"),
  c("german_credit", "good ~ duration + log(amount) + age + (1 | purpose)", "bernoulli"),
  c("german_credit", "I(number_existing_credits - 1) ~ log(age) + (1 | credit_history)", "poisson")
)
fits <- lapply(cases, function(case) {
  d <- read.csv(sprintf("../../pyro_sshmc/examples/data/%s.csv", case[1]))
  f <- as.formula(case[2])
  fit <- if (case[3] == "gaussian") lmer(f, d) else glmer(f, d, if (case[3] == "poisson") poisson else binomial)
  table <- signif(coef(summary(fit)), 6)
  list(data = case[1], formula = case[2], family = case[3], estimate = unname(table[, 1]), se = unname(table[, 2]))
})
jsonlite::write_json(list(lme4 = format(packageVersion("lme4")), fits = fits), "lme4.json",
                     auto_unbox = TRUE, digits = NA, pretty = TRUE)
