"""R_t, growth and infections by date, with how much of each date the counts have shown."""
