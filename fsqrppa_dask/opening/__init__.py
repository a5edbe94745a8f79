"""The way in: whatever a user gives as X is opened here, once, as a `Cohort`."""
