"""Users' tables of phenotypes, covariates, lists and values for features, and the tables that we write."""
