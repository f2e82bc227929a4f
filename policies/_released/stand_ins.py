from policies.simulator.stand_ins import END, RIGHT, StandIns
