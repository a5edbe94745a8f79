"""One module for each kind of file that holds X. Each gives a `Cohort` whose matrix is read by columns."""
