# Writes qrank.csv from the data of tests/test_scan.py: Rscript qrank.R FOLDER, where FOLDER has X.csv and people.csv.
folder <- commandArgs(trailingOnly = TRUE)[1]
X <- as.matrix(read.csv(file.path(folder, "X.csv")))
people <- as.matrix(read.csv(file.path(folder, "people.csv")))
taus <- c(0.1, 0.35, 0.5, 0.9)
p <- t(apply(X, 2, function(g) QRank::QRank(people[, 1], g, people[, -1], taus)$quantile.specific.pvalue))
write.csv(qnorm(p / 2, lower.tail = FALSE), "qrank.csv", row.names = FALSE)
