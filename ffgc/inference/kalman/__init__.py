"""A square-root Kalman filter and smoother that works straight from a model's factors.

`order` and `stages` plan once, from the model's structure. `forward` and `backward` then run the plan on
numbers. What this cannot answer to full accuracy it declines, and the message algebra answers instead.
"""
