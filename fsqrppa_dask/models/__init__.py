"""What a fit leaves: linear scores, and what turns them into quantiles. All are used through `Model`."""
