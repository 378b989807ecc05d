* hcopt model, format 1: 1 of 1 cases; its optimum is an upper bound in MW
* Source:     Pyomo MPS Writer
* Format:     Free MPS
*
NAME hcopt
OBJSENSE
 MAX
ROWS
 N  total_mw
 E  c_e_period_0_normal_ac