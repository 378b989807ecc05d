"""How large an input may be. Past one of these it is refused at once."""

MOST_STUDY_BYTES = 10_000_000
MOST_FILE_BYTES = 500_000_000  # a network, a table or a plan; for a workbook, unpacked
MOST_NESTING = 50
MOST_BUSES = 100_000
MOST_PERIODS = 110_000  # three years of quarter-hours, or one year of five minutes
MOST_ROWS = 1_000_000
MOST_CELLS = 40_000_000
MOST_VARIABLES = 500  # in a MATPOWER case
MOST_STAYS = 2_000_000
MOST_STAY_PERIODS = 50_000_000  # summed over the stays
LARGEST_NUMBER = 1e12  # in any unit; beyond it a value is a mistake, and its square may overflow
