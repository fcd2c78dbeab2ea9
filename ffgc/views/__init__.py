"""Tables, diagrams, plots and the report."""
