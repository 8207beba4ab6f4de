# The R peers' side of each job: Rscript peers.R PACKAGE JOB DATA.csv [POINT ...]
#
# The first line printed is the package's version, or "absent". After that, each line of input asks
# for one run, and is answered by a line of numbers: the seconds, the estimates, and their errors.

WARM_UP_ROWS <- 500
SPLINE_DF <- 5

covariates <- function(data) grep("^x", names(data), value = TRUE)

treatment_formula <- function(data) reformulate(covariates(data), response = "a")

effect_of_treatment <- function(model) c(coef(model)[["a"]], sqrt(vcov(model)["a", "a"]))

# Regress y on a natural spline of x, and give the curve and its errors at the points.
# `regress` takes a formula and a data frame, and returns a model.
spline_curve <- function(y, x, points, regress, covariance = vcov) {
  basis <- splines::ns(x, df = SPLINE_DF)
  columns <- paste0("b", seq_len(SPLINE_DF))
  frame <- setNames(data.frame(y, matrix(basis, ncol = SPLINE_DF)), c("y", columns))
  model <- regress(reformulate(columns, response = "y"), frame)
  at <- cbind(1, predict(basis, points))
  c(at %*% coef(model), sqrt(rowSums((at %*% covariance(model)) * at)))
}

# WeightIt's errors allow for the estimation of the weights, as ours do.
weightit_mean <- function(data, ...) {
  weighting <- WeightIt::weightit(treatment_formula(data), data = data, estimand = "ATE", ...)
  effect_of_treatment(WeightIt::lm_weightit(y ~ a, data = data, weightit = weighting))
}

weightit_dose <- function(data, points, method) {
  weighting <- WeightIt::weightit(treatment_formula(data), data = data, method = method)
  regress <- function(formula, frame) {
    WeightIt::lm_weightit(formula, data = frame, weightit = weighting)
  }
  spline_curve(data$y, data$a, points, regress)
}

causal_forest <- function(data) {
  x <- as.matrix(data[covariates(data)])
  grf::causal_forest(x, data$y, data$a, num.threads = 1, seed = 1)
}

grf_mean <- function(data, points) grf::average_treatment_effect(causal_forest(data))

grf_curve <- function(data, points) {
  scores <- as.vector(grf::get_scores(causal_forest(data)))
  spline_curve(scores, data$x1, points, lm, covariance = sandwich::vcovHC)
}

weighted_design <- function(data, weights) {
  survey::svydesign(ids = ~1, weights = weights, data = data)
}

survey_ipw <- function(data, points) {
  propensity <- fitted(glm(treatment_formula(data), binomial, data))
  weights <- ifelse(data$a == 1, 1 / propensity, 1 / (1 - propensity))
  effect_of_treatment(survey::svyglm(y ~ a, weighted_design(data, weights)))
}

# Raking each arm to the whole sample's totals is entropy balancing.
survey_entropy <- function(data, points) {
  x <- cbind(1, as.matrix(data[covariates(data)]))
  by_arm <- cbind(x * data$a, x * (1 - data$a))
  colnames(by_arm) <- paste0("m", seq_len(ncol(by_arm)))
  raked <- survey::calibrate(
    weighted_design(cbind(data, by_arm), rep(2, nrow(data))),
    reformulate(colnames(by_arm), intercept = FALSE),
    population = setNames(rep(colSums(x), 2), colnames(by_arm)),
    calfun = "raking"
  )
  effect_of_treatment(survey::svyglm(y ~ a, raked))
}

# Stabilised weights from a normal model of the dose.
survey_dose <- function(data, points) {
  model <- lm(treatment_formula(data), data)
  marginal <- dnorm(data$a, mean(data$a), sd(data$a))
  weights <- marginal / dnorm(data$a, fitted(model), sigma(model))
  regress <- function(formula, frame) survey::svyglm(formula, weighted_design(frame, weights))
  spline_curve(data$y, data$a, points, regress)
}

JOBS <- list(
  WeightIt = list(
    ipw = function(data, points) weightit_mean(data, method = "glm"),
    cbps = function(data, points) weightit_mean(data, method = "cbps", over = FALSE),
    entropy = function(data, points) weightit_mean(data, method = "ebal"),
    dose = function(data, points) weightit_dose(data, points, method = "glm"),
    balanced_dose = function(data, points) weightit_dose(data, points, method = "ebal")
  ),
  grf = list(mean = grf_mean, curve = grf_curve),
  survey = list(ipw = survey_ipw, entropy = survey_entropy, dose = survey_dose)
)

answer <- function(words) {
  cat(words, "\n")
  flush(stdout())
}

# Whatever a package prints must stay out of the answers.
silently <- function(work) {
  capture.output(value <- work)
  value
}

main <- function(arguments) {
  package <- arguments[1]
  if (!requireNamespace(package, quietly = TRUE)) {
    answer("absent")
    return(invisible())
  }
  job <- JOBS[[package]][[arguments[2]]]
  data <- read.csv(arguments[3], colClasses = "numeric")
  points <- as.numeric(arguments[-(1:3)])
  silently(job(head(data, WARM_UP_ROWS), points))
  answer(packageDescription(package)$Version)

  input <- file("stdin", open = "r")
  while (length(readLines(input, n = 1)) > 0) {
    seconds <- silently(system.time(values <- job(data, points))[["elapsed"]])
    answer(sprintf("%.17g", c(seconds, values)))
  }
  close(input)
}

main(commandArgs(trailingOnly = TRUE))
