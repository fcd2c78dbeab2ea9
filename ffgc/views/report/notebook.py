"""A run's answers as a notebook shows them: the plot, and the tables that the terminal would print."""

from ffgc.driver.answers import Answers
from ffgc.views.plot import plot_beliefs
from ffgc.views.report.page import picture, render
from ffgc.views.report.tables import Table, parameters_table
from ffgc.views.table import belief_rows, remarks, shortened


def notebook_html(answers: Answers) -> str:
    header, *rows = belief_rows(answers, shortened(answers.labels))
    note = f"{len(answers.labels):,} answers; to_dataframe() lists every one."
    contents = {
        "plot": picture(plot_beliefs(answers)),
        "beliefs": Table(header, rows, 1 + any(answers.row_labels), note * (len(rows) < len(answers.labels))),
        "parameters": parameters_table(answers),
        "remarks": [*remarks(answers), *(f"Warning: {warning}" for warning in answers.warnings)],
    }
    return render("notebook.html", contents)
