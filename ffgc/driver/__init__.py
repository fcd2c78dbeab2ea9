"""The stages in order: text to model, model to plan, plan to answers."""
