"""How a report draws one example of each task. All the HTML and SVG of the tasks is here."""
