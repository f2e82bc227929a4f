from policies.paper.stepwise import Stepwise
