\* hcopt model, format 1: 7 of 7 cases; its optimum is an upper bound in MW *\
\* Source Pyomo model name=hcopt *\

max 
total_mw:
+1 sites_capacity(0)
+1 sites_capacity(1)

s.t.

c_e_topology_0_one_d