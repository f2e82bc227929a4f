from policies.adaptive.filling import Filling
