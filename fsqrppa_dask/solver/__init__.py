"""The mathematics of a fit: paths, working sets, iterations and certificates, with the requests that they make.

It works on standardized columns and a rescaled response, with the loss summed, not averaged:

    minimise  loss(y − Qγ − Xβ) + penalty(β)

Code that needs the workers is written as generators (see `scheduling`).
"""
