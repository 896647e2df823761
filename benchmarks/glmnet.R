# Takes a folder of arrays and a family. For each tolerance on its input it fits the path, writes
# the coefficients, and prints the seconds.
folder <- commandArgs(trailingOnly = TRUE)[1]
read <- function(name) {
  file <- file.path(folder, name)
  readBin(file, "double", file.size(file) / 8)
}
suppressMessages(library(glmnet))
y <- read("y"); strengths <- read("strengths")
X <- if (file.exists(file.path(folder, "starts"))) {
  sparseMatrix(read("rows") + 1, p = read("starts"), x = read("X"), dims = read("shape"))
} else matrix(read("X"), length(y))
family <- commandArgs(trailingOnly = TRUE)[2]
intercept <- family == "tweedie"
if (family == "cox") y <- cbind(time = y, status = read("event"))
if (family == "tweedie") {
  power <- read("power")
  half <- function(y, mu) y^(2 - power) / ((1 - power) * (2 - power)) -
    y * mu^(1 - power) / (1 - power) + mu^(2 - power) / (2 - power)
  family <- quasi(link = "log", variance = list(
    name = "tweedie", varfun = function(mu) mu^power, validmu = function(mu) all(mu > 0),
    dev.resids = function(y, mu, wt) 2 * wt * half(y, mu),
    initialize = expression({n <- rep(1, nobs); mustart <- rep(mean(y), nobs)})))
}
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  tol <- as.double(line) * 1e-4
  glmnet.control(epsnr = tol, mxitnr = 100, fdev = 0, devmax = 1)
  began <- Sys.time()
  fit <- suppressWarnings(glmnet(
    X, y, family, lambda = strengths, standardize = FALSE, intercept = intercept, thresh = tol,
    maxit = 1e8))
  seconds <- difftime(Sys.time(), began, units = "secs")
  writeBin(as.vector(as.matrix(fit$beta)), file.path(folder, "answer"))
  cat(seconds, "\n")
}
