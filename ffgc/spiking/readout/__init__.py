"""The beliefs, cost and recorded spikes of a finished run."""
