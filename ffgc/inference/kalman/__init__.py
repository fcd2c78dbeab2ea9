"""A square-root Kalman filter and smoother with exact diffuse initialisation, over a model's IR.

`ordering` and `stages` plan once, from the model's structure. `filter` and `smoother` run the plan on
numbers. What they cannot answer to full accuracy they decline, and message passing answers instead.
"""
