"""The distributed iterations. Each has a β step on the workers and a θ step on the driver.

`plain` is the paper's Algorithm 1. `halpern` is the θ step of the default iteration, and `descent` is another.
Both work with the β steps `beta_step`, `group_step` and `ridge_step`, which `requests` runs on the workers.
"""
