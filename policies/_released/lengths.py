from policies.adaptive.lengths import MARGIN, Choice, Mode, choose
