# Fit one path with hqreg or conquer. Arguments: peer, folder with the data, n, p, tau.
args <- commandArgs(trailingOnly = TRUE)
peer <- args[1]
folder <- args[2]
n <- as.integer(args[3])
p <- as.integer(args[4])
tau <- as.numeric(args[5])
if (!requireNamespace(sub("-.*", "", peer), quietly = TRUE)) quit(status = 3)

numbers <- function(name) {
  path <- file.path(folder, name)
  readBin(path, "double", file.size(path) / 8)
}
X <- numbers("X")
dim(X) <- c(n, p)
y <- numbers("y")
alphas <- numbers("alphas")
cat("ready\n")

seconds <- system.time(
  coefs <- switch(peer,
    "hqreg" = hqreg::hqreg(X, y, method = "quantile", tau = tau, lambda = alphas)$beta,
    "conquer" = conquer::conquer.reg(X, y, lambda = alphas, tau = tau)$coeff,
    "conquer-group" = conquer::conquer.reg(X, y, lambda = alphas, tau = tau, penalty = "group", group = numbers("groups"))$coeff
  )
)[["elapsed"]]
if (peer != "hqreg") coefs <- coefs[, rev(seq_along(alphas))] # conquer sorts lambda upwards
writeBin(c(seconds, as.vector(coefs)), file.path(folder, "result"))
