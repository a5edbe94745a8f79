"""The distributed iterations. Each has a β step on the workers and a θ step on the driver.

`plain` is the paper's Algorithm 1. `halpern` is the θ step of the default iteration, and `beta_step` and `group_step`
are its β steps, which `requests` starts and runs on the workers.
"""
