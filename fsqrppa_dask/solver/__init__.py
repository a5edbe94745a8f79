"""The coordinator: paths, working sets, certificates, and its half of each iteration.

It works on standardized columns and a rescaled response, with the loss summed, not averaged:

    minimise  Σ_i w_i ρ_τ(y_i − (Qγ)_i − (Xβ)_i) + penalty(β)

Code that needs the workers is written as generators that yield requests (see `rounds`).
"""
