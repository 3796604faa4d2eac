"""From a table to counts: choosing rows and columns, adding up, totals and line lists."""
